import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { nsecEncode } from 'nostr-tools/nip19'
import postgres from 'postgres'
import { installation } from '../../test/support/bot.js'
import { makeKey } from '../../test/support/events.js'
import { THREAD_KILLER } from '../../test/support/faults.js'
import { mountSmallDisk } from '../../test/support/small-disk.js'
import { MAX_SIZE } from './ballast.js'
import { until } from './until.js'
import type { World } from './world.js'

export const HEAP_CAP_MB = 256

type Installation = ReturnType<typeof installation>
export type Bot = ReturnType<Installation['spawnBot']>

/** The bot under test on its embedded database, any processes that join it, and all that they have said. */
export class Site {
  readonly home: Installation
  readonly disk: ReturnType<typeof mountSmallDisk>
  readonly bots: Bot[] = []
  /** Ends that nobody asked for. */
  readonly crashes: string[] = []
  bot!: Bot
  sql!: postgres.Sql
  private readonly others: Installation[] = []
  private readonly expected = new Set<Bot>()
  private readonly secret = makeKey('soak').secret
  private readonly env = {
    NOSTR_PRIVATE_KEY: nsecEncode(this.secret),
    NODE_OPTIONS: `${THREAD_KILLER} --max-old-space-size=${HEAP_CAP_MB}`,
    LOG_LEVEL: 'debug',
  }
  private readonly settings: object
  private isRemoved = false

  constructor(
    world: World,
    readonly port: number,
  ) {
    this.home = installation({}, this.env)
    this.disk = mountSmallDisk(this.home.dataDir)
    const seedFile = join(this.home.path, 'seed.txt')
    writeFileSync(seedFile, [...world.checked, ...world.hostile].map(({ url }) => url).join('\n'))
    const homes = world.homes.map(({ url }) => url)
    this.settings = {
      nostr: { relays: homes, nip66_relays: homes.slice(0, 1) },
      storage: { max_size: MAX_SIZE },
      seed: { enabled: true, file_path: seedFile },
      finder: { interval: 60 },
      monitor: { interval: 60, timeouts: { clearnet: 3 }, selection: { min_age_since_check: 60 } },
      synchronizer: {
        interval: 60,
        // With a look-back, a later turn would fill in a hole before the audit could see it.
        time_range: { lookback_seconds: 0 },
        timeouts: { clearnet: { request: 5 } },
        source: { from_database: false },
        overrides: world.archived.map(({ relay }) => ({ url: relay.url })),
      },
      consensus: { interval: 60 },
      dvm: { rate_limit: { per_minute: 1000, per_host_per_minute: 10_000 }, max_queued: 10_000 },
    }
    this.home.configure({ ...this.settings, http: { port } })
  }

  get databaseUrl(): string {
    return `postgres://relaysonde:${this.password}@127.0.0.1:${this.sql.options.port[0]}/postgres`
  }

  get secrets(): string[] {
    return [this.password, this.env.NOSTR_PRIVATE_KEY, Buffer.from(this.secret).toString('hex')]
  }

  get postmaster(): number | undefined {
    return this.home.postgres().running()?.pid
  }

  /** As a supervisor would, after a kill. */
  launch(): void {
    if (this.isRemoved) return
    this.bot = this.watch(this.home.spawnBot())
  }

  /** Resolves when the bot serves, and the soak's own connection to its database works. */
  async serving(): Promise<void> {
    let port: number | undefined
    // For a moment after Postgres dies, the bot still looks well.
    await until('the bot to serve', async () => {
      port = (await this.get('/health')).ok ? this.home.postgres().running()?.port : undefined
      return port
    })
    if (this.sql?.options.port[0] === port) return
    await this.sql?.end({ timeout: 0 })
    const login = { host: '127.0.0.1', port, user: 'relaysonde', password: this.password, database: 'postgres' }
    this.sql = postgres({ ...login, max: 3, connect_timeout: 5, backoff: () => 0.1 })
  }

  get(path: string): Promise<Response> {
    return fetch(`http://127.0.0.1:${this.port}${path}`, { signal: AbortSignal.timeout(10_000) })
  }

  /** Another installation with the same key and settings. */
  another(settings: object): Installation {
    const other = installation({ ...this.settings, ...settings }, this.env)
    this.others.push(other)
    return other
  }

  watch(bot: Bot): Bot {
    this.bots.push(bot)
    void bot.exited.then(async (code) => {
      if (this.expected.has(bot)) return
      this.crashes.push(`process ${bot.child.pid} ended with code ${code}: ${(await bot.stderr).slice(-500)}`)
    })
    return bot
  }

  end(bot: Bot, signal: NodeJS.Signals): Promise<number | null> {
    this.expected.add(bot)
    return bot.stop(signal)
  }

  async remove(): Promise<void> {
    this.isRemoved = true
    await Promise.all(this.bots.map((bot) => this.end(bot, 'SIGKILL')))
    await Promise.all(this.others.map((other) => other.remove()))
    this.disk?.free()
    await this.home.end()
    this.disk?.unmount()
    await this.home.remove()
  }

  private get password(): string {
    return readFileSync(join(this.home.dataDir, 'postgres.password'), 'utf8').trim()
  }
}
