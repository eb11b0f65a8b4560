import { pause } from '../../src/runtime/clock.js'
import {
  cutMidTransaction,
  ifAllowed,
  signalPostgres,
  THREAD_KILLED,
  underHostName,
  unreliablePath,
} from '../../test/support/faults.js'
import { abusePort } from '../../test/support/hostile.js'
import type { Chance } from './chance.js'
import type { Customers } from './customers.js'
import type { Bot, Site } from './site.js'
import { until } from './until.js'
import type { World } from './world.js'

const POUR_EVERY_MS = 10_000

export interface Stage {
  site: Site
  world: World
  customers: Customers
  chance: Chance
  /** Seconds from a process's end until all the jobs that it held ran again. */
  resumed: Record<'here' | 'elsewhere', number[]>
}

/** Resolves when the fault is over: to nothing, or to why it cannot be injected here. Throws if the bot mishandles it. */
export type Fault = (stage: Stage) => Promise<string | undefined> | Promise<void>

/** The queue's tasks for jobs that the process has taken. */
async function heldBy({ sql }: Site, { child }: Bot): Promise<{ id: string; owner: string }[]> {
  return sql<{ id: string; owner: string }[]>`
    select j.id, p.id as owner from graphile_worker.jobs j join processes p on starts_with(locked_by, p.id::text)
    where p.pid = ${child.pid ?? 0} and starts_with(task_identifier, 'job-')`
}

async function takenOver(site: Site, held: { id: string; owner: string }[], since: number): Promise<number> {
  await until('interrupted jobs to resume', async () => {
    const waiting = await site.sql`
      select from graphile_worker.jobs
      where id = any(${held.map(({ id }) => id)}::bigint[]) and (locked_by is null or starts_with(locked_by, ${held[0].owner}))`
    return waiting.length === 0
  })
  return (Date.now() - since) / 1000
}

/** Overfills the archive, and resolves while the statement that drops events is running. */
async function whileDropping({ site, world: { ballast } }: Stage): Promise<void> {
  let pouredAt = 0
  const isDropping = async (): Promise<boolean> => {
    if (ballast.isFollowed && Date.now() - pouredAt > POUR_EVERY_MS) {
      ballast.pour()
      pouredAt = Date.now()
    }
    const dropping = await site.sql`
      select from pg_stat_activity where state = 'active' and pid <> pg_backend_pid() and query like '%remove_events(%'`
    return dropping.length > 0
  }
  await until('the archive to drop events', isDropping, 1)
}

const killed =
  (alsoKill?: (postmaster: number) => unknown, when?: (stage: Stage) => Promise<void>): Fault =>
  async (stage) => {
    const { site, resumed } = stage
    const { bot, postmaster } = site
    const held = await heldBy(site, bot)
    await when?.(stage)
    const since = Date.now()
    const ended = site.end(bot, 'SIGKILL')
    if (postmaster) alsoKill?.(postmaster)
    await ended
    site.launch()
    await site.serving()
    if (held.length > 0) resumed.here.push(await takenOver(site, held, since))
  }

const postgresGets =
  (send: (postmaster: number) => unknown): Fault =>
  async ({ site }) => {
    const { postmaster } = site
    if (!postmaster) throw new Error('PostgreSQL was not running')
    send(postmaster)
    await until('a new PostgreSQL', () => site.postmaster !== undefined && site.postmaster !== postmaster)
  }

/** A second process joins over the network, and is struck while it holds jobs. */
const peerGets =
  (through: string[], strike: (peer: Bot, silence: () => void) => unknown, survives = true): Fault =>
  async ({ site, customers, resumed }) => {
    if (through.length > 0 && !ifAllowed(through)) return 'making a namespace is not allowed here'
    const path = await unreliablePath(site.databaseUrl)
    const peer = site.watch(site.another({ database: { url: path.url } }).spawnBot([], through))
    const { url } = await peer.ready
    let held: Awaited<ReturnType<typeof heldBy>> = []
    await until('the second process to take a job', async () => {
      peer.child.kill('SIGCONT')
      customers.order()
      await pause(100)
      peer.child.kill('SIGSTOP')
      await pause(100)
      held = await heldBy(site, peer)
      return held.length > 0
    })
    const since = Date.now()
    await strike(peer, path.silence)
    resumed.elsewhere.push(await takenOver(site, held, since))
    if (survives) {
      peer.child.kill('SIGCONT')
      await until('the second process to work again', async () => (await heldBy(site, peer)).length > 0, 20)
      await until('the second process to serve', async () => (await fetch(`${url}/health`)).ok)
      const code = await site.end(peer, 'SIGTERM')
      if (code !== 0) throw new Error(`the second process stopped with code ${code}`)
    }
    path.stop()
    return undefined
  }

export const KILLS: Record<string, Fault> = {
  'kill -9, Postgres left running': killed(),
  'kill -9, with the postmaster': killed((pid) => process.kill(pid, 'SIGKILL')),
  'kill -9, with all of Postgres': killed((pid) => signalPostgres(pid, 'SIGKILL')),
  'kill -9 while dropping, Postgres left running': killed(undefined, whileDropping),
  'kill -9 while dropping, with all of Postgres': killed((pid) => signalPostgres(pid, 'SIGKILL'), whileDropping),
  'kill -9, and again while starting': async ({ site, chance }) => {
    for (const waitMs of [chance.between(200, 3000), 0]) {
      await site.end(site.bot, 'SIGKILL')
      site.launch()
      await pause(waitMs)
    }
  },
}

/** These leave the first process alive. */
export const UPSETS: Record<string, Fault> = {
  'Postgres restarted': postgresGets((pid) => process.kill(pid, 'SIGINT')),
  'Postgres killed': postgresGets((pid) => signalPostgres(pid, 'SIGKILL')),

  'connections cut mid-transaction': ({ site }) => until('a transaction to cut', () => cutMidTransaction(site.sql), 1),

  'disk full': async ({ site, chance }) => {
    if (!site.disk) return 'mounting a tmpfs is not allowed here'
    const start = site.bot.logs.length
    const isFelt = (): boolean => site.bot.logs.slice(start).some((line) => /No space left/.test(JSON.stringify(line)))
    try {
      await until('a write to fail', () => site.disk?.fill() ?? isFelt())
      await pause(chance.between(3000, 10_000))
    } finally {
      site.disk.free()
    }
    return undefined
  },

  'home relays gone': async ({ world, chance }) => {
    await Promise.all(world.homes.map((home) => home.stop()))
    await pause(chance.between(5000, 20_000))
    await Promise.all(world.homes.map((home) => home.start()))
  },

  'half-open relay sockets': async ({ world }) => {
    const [home] = world.homes
    await until('the bot to listen', () => home.subscriptions.length > 0)
    const silenced = [...home.peers]
    for (const relay of [...world.homes, ...world.archived.map((source) => source.relay)]) relay.silenceConnections()
    await until('the bot to drop the silent sockets', () => !silenced.some((peer) => home.peers.has(peer)))
  },

  'worker thread dies': async ({ site: { bot } }) => {
    const start = bot.logs.length
    bot.child.kill('SIGUSR2')
    await until('a thread to be given work', () => bot.logs.slice(start).some(({ msg }) => msg === THREAD_KILLED))
  },

  'second bot on the data_dir, and on the port': async ({ site }) => {
    const refusals = [
      { ...(await site.home.run(['start'])), wanted: /another Relaysonde .* own data_dir/ },
      { ...(await site.another({ http: { port: site.port } }).run(['start'])), wanted: /is in use.*http\.port/ },
    ]
    for (const { code, stderr, wanted } of refusals) {
      if (code !== 1 || !wanted.test(stderr)) throw new Error(`no clear refusal: code ${code}, ${stderr}`)
    }
  },

  'floods, slow readers and costly filters': async ({ site }) => {
    const { oversizedCloseCode } = await abusePort(site.port, 5000)
    if (oversizedCloseCode !== 1009) throw new Error(`a huge frame was met with ${oversizedCloseCode}`)
  },
}

export const PEER_FAULTS: Record<string, Fault> = {
  'second process killed, on another host name': (stage) =>
    peerGets(underHostName('elsewhere'), (peer) => stage.site.end(peer, 'SIGKILL'), false)(stage),
  'second process frozen, then thawed': peerGets([], () => {}),
  "second process's database sockets half-open": peerGets([], (peer, silence) => {
    silence()
    peer.child.kill('SIGCONT')
  }),
}
