import type { Config } from '../../config/schema.js'
import type { Context } from '../../context.js'
import { listedHomeRelays } from '../../net/unlisted.js'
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

/** The relays that the loop archives. */
async function archivedRelays({ config, db, dialer }: Context): Promise<string[]> {
  const { source, overrides } = config.synchronizer
  const named = overrides.map(({ url }) => normal(url)).filter((url) => !dialer.screen(url, true))
  const criteria = { maxAge: source.max_metadata_age, requireReadable: source.require_readable }
  const checked = source.from_database ? await syncableRelays(db.sql, criteria) : []
  const reachable = checked.filter(({ url, network }) => dialer.networks.includes(network) && !dialer.screen(url))
  return [...named, ...reachable.map(({ url }) => url)]
}

/** The relays that the loop should sync now. */
export async function dueRelays(context: Context, onlyUnsynced = false): Promise<string[]> {
  return restedRelays(context.db.sql, await archivedRelays(context), onlyUnsynced)
}

/** The relays of the config that may be read for anyone's sake. A home relay that is unlisted, or has a token in its URL, is the bot's alone. */
export function configuredRelays(config: Config): string[] {
  const open = listedHomeRelays(config).filter((url) => new URL(url).search === '')
  return [...new Set([...config.synchronizer.overrides.map(({ url }) => url), ...open].map(normal))]
}

export const isConfigured = (config: Config, url: string): boolean => configuredRelays(config).includes(url)

/** Where the loop may go for a person's events, or for one that is lacking. */
export interface Reach {
  archived: Set<string>
  /** For a normal URL that a stranger wrote. The dial still goes through the address guard. */
  allows(url: string): boolean
}

/** A bot that learns no relays from events stays with those that it archives, unless its operator has named seeds. */
export async function reachOf(context: Context): Promise<Reach> {
  const { config, dialer } = context
  const { finder, rank, synchronizer } = config
  const learnsRelays = finder.enabled && finder.events.enabled
  const mayRoam = synchronizer.source.from_database && (learnsRelays || rank.seeds.length > 0)
  const archived = new Set(await archivedRelays(context))
  const allows = (url: string): boolean =>
    archived.has(url) || (mayRoam && dialer.networks.includes(networkOf(url)) && !dialer.screen(url))
  return { archived, allows }
}
