import type { Config } from '../config/schema.js'
import { normalizeRelayUrl, type RefusedUrl } from '../nostr/relay-url.js'
import type { Dialer } from './dialer.js'

export interface Refusal {
  refused: RefusedUrl['refused'] | 'denied'
  reason: string
}

/** The relays that the operator wrote in the config, normalised. They may be on a private network. */
export function operatorRelays({ nostr, synchronizer }: Config): Set<string> {
  const written = [...nostr.relays, ...nostr.nip66_relays, ...synchronizer.overrides.map(({ url }) => url)]
  return new Set(written.map((url) => normalizeRelayUrl(url, 'typed')).flatMap((url) => ('url' in url ? url.url : [])))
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
