import { afterAll, inject, onTestFinished } from 'vitest'
import { overlay } from '../../src/config/load.js'
import { installation } from './bot.js'
import { connectCustomer } from './customer.js'
import { makeKey } from './events.js'
import { createDatabase } from './postgres.js'
import { startRelay } from './relay.js'

const JOBS_ONLY = {
  finder: { enabled: false },
  monitor: { enabled: false },
  synchronizer: { enabled: false, concurrency: { workers: 1 } },
  dvm: { rate_limit: { per_host_per_minute: 10_000 } },
}

async function prepare(cleanUp, { settings = {}, env = {}, homes = [{}], empty = false }) {
  const stops = []
  cleanUp(async () => {
    for (const stop of stops.reverse()) await stop()
  })
  const relay = async (options = {}) => {
    const started = await startRelay(options)
    stops.push(() => started.stop())
    return started
  }
  const customer = async (url) => {
    const connected = await connectCustomer(url)
    stops.push(connected.close)
    return connected
  }
  const database = await createDatabase(inject('postgresUrl'), { empty })
  stops.push(database.drop)
  const home = await Promise.all(homes.map(relay))
  const key = makeKey()
  const site = installation(overlay({ ...JOBS_ONLY, nostr: { relays: home.map(({ url }) => url) } }, settings), {
    DATABASE_URL: database.url,
    NOSTR_PRIVATE_KEY: Buffer.from(key.secret).toString('hex'),
    ...env,
  })
  stops.push(site.remove)
  return { site, sql: database.sql, url: database.url, home, key, relay, customer }
}

/** The real command with its loops off, on home relays and a database of its own, not yet started. For one test. */
export const testProvider = (options = {}) => prepare(onTestFinished, options)

/** The same for a whole file, started, with a `client` on its first home relay. Call it at the top level. */
export async function sharedProvider(options = {}) {
  const provider = await prepare(afterAll, options)
  const bot = await provider.site.start()
  return { ...provider, bot, client: await provider.customer(provider.home[0].url) }
}
