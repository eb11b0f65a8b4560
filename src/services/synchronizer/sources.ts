import type { Config } from '../../config/schema.js'
import type { Context } from '../../context.js'
import { networkOf, normalizeRelayUrl } from '../../nostr/relay-url.js'
import type { Relay } from '../../relay-client/relay.js'
import { restedRelays } from '../../store/archive/turns.js'
import { syncableRelays } from '../../store/relays/relays.js'
import { MAX_EVENT_BYTES } from '../../verifier/event-batch.js'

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

/** The way to a relay for archiving. One that the operator named in the config is dialled as written there. */
export function relayFor(
  { config, relays, signer }: Context,
  { url, trusted, isAnonymous, isPrivate }: { url: string; trusted: boolean; isAnonymous: boolean; isPrivate: boolean },
  signal: AbortSignal,
): Relay {
  const timeoutMs = timeoutsFor(config.synchronizer, url).request * 1000
  const named = [...config.synchronizer.overrides.map((override) => override.url), ...config.nostr.relays]
  const written = trusted ? named.find((each) => normal(each) === url) : undefined
  return relays.to(
    { url: written ?? url, trusted },
    {
      signal,
      timeoutMs,
      signer: isAnonymous ? undefined : signer,
      private: isPrivate,
      maxBackoffMs: 1000,
      socket: { maxFrameBytes: MAX_EVENT_BYTES, pingMs: Math.max(30_000, timeoutMs), compress: true },
    },
  )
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
