// Home relays that are used, and never named in an event, a page or /health.

import type { Config } from '../config/schema.js'
import { normalizeRelayUrl } from '../nostr/relay-url.js'
import type { Health } from '../runtime/component.js'

/** One spelling for all that reach the same relay, whatever login or query the operator wrote. */
function relayOf(url: string): string {
  const { protocol, host, pathname } = new URL(url)
  const bare = `${protocol}//${host}${pathname}`
  const normal = normalizeRelayUrl(bare, 'typed')
  return 'url' in normal ? normal.url : bare
}

/** Normalised. */
export const unlistedRelays = ({ nostr }: Pick<Config, 'nostr'>): string[] => nostr.unlisted_relays.map(relayOf)

export function isUnlisted(config: Pick<Config, 'nostr'>, url: string): boolean {
  return (
    config.nostr.unlisted_relays.length > 0 &&
    /^ws/i.test(url) &&
    URL.canParse(url) &&
    unlistedRelays(config).includes(relayOf(url))
  )
}

/** The home relays that may be named, as they are written. */
export const listedHomeRelays = (config: Config): string[] =>
  config.nostr.relays.filter((url) => !isUnlisted(config, url))

/** For words that strangers read. Its host goes too, since errors name that, unless a listed relay has the same. */
function hideUnlisted(config: Config, text: string): string {
  const listedHosts = listedHomeRelays(config).map((url) => new URL(url).hostname)
  return unlistedRelays(config).reduce((before, url) => {
    const { hostname } = new URL(url)
    const rest = before.replace(/wss?:\/\/[^\s,;)]+/g, (named) =>
      isUnlisted(config, named) ? 'an unlisted relay' : named,
    )
    if (listedHosts.includes(hostname)) return rest
    const host = new RegExp(`(?<![\\w./-])${hostname.replace(/[.[\]]/g, '\\$&')}(:\\d+)?(?![\\w-])`, 'g')
    return rest.replace(host, 'its host')
  }, text)
}

/** The components' health as strangers may see it. */
export function withoutUnlisted<Status extends Partial<Health>>(
  config: Config,
  components: Record<string, Status>,
): Record<string, Status> {
  if (config.nostr.unlisted_relays.length === 0) return components
  const shown = (status: Status): Status => ({
    ...status,
    detail: status.detail && hideUnlisted(config, status.detail),
    relays: status.relays?.filter(({ url }) => !isUnlisted(config, url)),
  })
  return Object.fromEntries(Object.entries(components).map(([name, status]) => [name, shown(status)]))
}
