import ipaddr from 'ipaddr.js'
import { getDomain } from 'tldts'
import { hostOf } from '../nostr/relay-url.js'

export const isNearby = (host: string): boolean =>
  host === 'localhost' || (ipaddr.isValid(host) && ipaddr.process(host).range() !== 'unicast')

/** What per-host limits count by. On the operator's own network, each port is taken for a server of its own. */
export function hostKey(url: string): string {
  const host = hostOf(url)
  return isNearby(host) ? new URL(url).host : host
}

/** The registered domain, or the host where there is none. */
export function siteKey(url: string): string {
  return getDomain(hostOf(url), { allowPrivateDomains: true }) ?? hostKey(url)
}
