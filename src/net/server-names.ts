import ipaddr from 'ipaddr.js'
import { getDomain } from 'tldts'
import { hostOf, networkOf } from '../nostr/relay-url.js'
import { within } from '../runtime/clock.js'
import type { Dialer } from './dialer.js'

/** A name that takes longer to look up is limited by host and domain alone. */
const LOOKUP_MS = 3000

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

/** What a connection to a relay counts against: its host, its registered domain and, if that is known, its address. */
export async function serversOf(
  dialer: Dialer,
  url: string,
  trusted: boolean,
): Promise<[host: string, ...shared: string[]]> {
  const named: [string, string] = [`host ${hostKey(url)}`, `site ${siteKey(url)}`]
  if (networkOf(url) !== 'clearnet' || dialer.screen(url, trusted)) return named
  // A name that cannot be looked up fails again in the dial, which says why.
  const lookup = dialer.resolver.resolve(hostOf(url), trusted).catch(() => undefined)
  const address = (await within(LOOKUP_MS, lookup))?.toSorted()[0]
  return address ? [...named, `address ${address}${isNearby(address) ? ` ${new URL(url).port}` : ''}`] : named
}
