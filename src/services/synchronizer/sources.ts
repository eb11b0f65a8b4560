import type { Config } from '../../config/schema.js'
import { networkOf, normalizeRelayUrl } from '../../nostr/relay-url.js'
import { restedRelays } from '../../store/archive/coverage.js'
import { syncableRelays } from '../../store/relays/relays.js'
import type { Context } from '../context.js'

type Settings = Config['synchronizer']

function normal(url: string): string {
  const result = normalizeRelayUrl(url, 'typed')
  return 'url' in result ? result.url : url
}

/** The operator's own entry for a relay, which also makes its address a trusted one. */
export function overrideFor(settings: Settings, url: string): Settings['overrides'][number] | undefined {
  return settings.overrides.find((override) => normal(override.url) === url)
}

export function timeoutsFor(settings: Settings, url: string): { request: number; relay: number } {
  return { ...settings.timeouts[networkOf(url)], ...overrideFor(settings, url)?.timeouts }
}

/** The relays that the loop should sync now. */
export async function dueRelays({ config, db, dialer }: Context, onlyUnsynced = false): Promise<string[]> {
  const { source, overrides } = config.synchronizer
  const named = overrides.map(({ url }) => normal(url)).filter((url) => !dialer.screen(url, true))
  const criteria = { maxAge: source.max_metadata_age, requireReadable: source.require_readable }
  const checked = source.from_database ? await syncableRelays(db.sql, criteria) : []
  const reachable = checked.filter(({ url, network }) => dialer.networks.includes(network) && !dialer.screen(url))
  return restedRelays(db.sql, [...named, ...reachable.map(({ url }) => url)], onlyUnsynced)
}
