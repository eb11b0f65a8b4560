import type { Config } from '../config/schema.js'
import { normalizeRelayUrl, type RefusedUrl } from '../nostr/relay-url.js'
import type { Dialer } from './dialer.js'
import { isUnlisted } from './unlisted.js'

export interface Refusal {
  refused: RefusedUrl['refused'] | 'denied'
  reason: string
}

/** The relays that the operator wrote in the config, normalised, but for unlisted ones. They may be on a private network. */
export function operatorRelays(config: Config): Set<string> {
  const { nostr, synchronizer } = config
  const written = [...nostr.relays, ...nostr.nip66_relays, ...synchronizer.overrides.map(({ url }) => url)]
  const listed = written.filter((url) => !isUnlisted(config, url))
  return new Set(listed.map((url) => normalizeRelayUrl(url, 'typed')).flatMap((url) => ('url' in url ? url.url : [])))
}

/** What a URL from a seed file, a list or an event must pass to be kept. Names are judged later, when dialled. */
export function relayScreen(
  { config, dialer }: { config: Config; dialer: Dialer },
  origin: 'typed' | 'harvested',
): (text: string) => string | Refusal {
  const operators = operatorRelays(config)
  return (text) => {
    const parsed = normalizeRelayUrl(text, origin)
    if ('refused' in parsed) return parsed
    const blocked = dialer.screen(parsed.url, operators.has(parsed.url))
    if (!blocked) return parsed.url
    return { refused: dialer.screen(parsed.url, true) ? 'denied' : 'non-public', reason: blocked.message }
  }
}
