import type { EventTemplate } from 'nostr-tools/core'
import type { Check } from '../shapes/check.js'
import { claimsOf } from './nip11.js'
import type { Network } from './relay-url.js'

/** The ephemeral kind of the write probe. No NIP gives it a meaning, so no client shows it. */
export const PROBE_KIND = 20166

const CHECKS = ['open', 'read', 'write', 'auth', 'nip11', 'ssl', 'dns', 'geo']
const TIMED_CHECKS = ['open', 'read', 'write', 'nip11']
const MAX_ADDRESSES = 4

type Value = string | number | null | undefined

const tags = (name: string, values: Value[], ...rest: string[]): string[][] =>
  values.flatMap((value) => (value === null || value === undefined ? [] : [[name, String(value), ...rest]]))

/** NIP-32. */
function labels(namespace: string, values: Value[]): string[][] {
  const found = tags('l', values, namespace)
  return found.length > 0 ? [['L', namespace], ...found] : []
}

/** Every precision, since a filter can only match a whole tag value. */
const geohashTags = (geohash: string | null | undefined): string[][] =>
  [...(geohash ?? '')].map((_, index, all) => ['g', all.slice(0, all.length - index).join('')])

/** Snort ignores a geohash of five characters, so a cell of that size is given by one in its middle. */
const forSnort = (geohash: string | undefined): string | undefined => (geohash?.length === 5 ? `${geohash}s` : geohash)

/**
 * Kind 30166 for a relay that opened, without the NIPs that an audit `refuted`. Readers differ on names, so some values
 * stand twice: noStrudel filters on `W`, and nostr.watch reads `countryCode`, `nip32.geo` and `host.isp`.
 */
export function relayReport(check: Check, createdAt: number, refuted: number[] = []): EventTemplate {
  const { url, network, rtt, requirements, nip11, tls, dns, geo } = check
  const claims = claimsOf(nip11)
  return {
    kind: 30166,
    created_at: createdAt,
    content: nip11 ? JSON.stringify(nip11) : '',
    tags: [
      ['d', url],
      ['n', network],
      ...tags('rtt-open', [rtt.open]),
      ...tags('rtt-read', [rtt.read]),
      ...tags('rtt-write', [rtt.write]),
      ...tags(
        'N',
        claims.nips.filter((nip) => !refuted.includes(Number(nip))),
      ),
      ...Object.entries(requirements).map(([name, isRequired]) => ['R', isRequired ? name : `!${name}`]),
      ['R', tls?.valid ? 'ssl' : '!ssl'],
      ...tags('T', claims.types),
      ...tags('W', claims.types),
      ...tags('t', claims.topics),
      ...tags('k', [check.writable ? PROBE_KIND : null, ...claims.refusedKinds.map((kind) => `!${kind}`)]),
      ...tags('s', [claims.software]),
      ...geohashTags(forSnort(geo?.geohash)),
      ...['ISO-3166-1', 'countryCode', 'nip32.geo'].flatMap((namespace) => labels(namespace, [geo?.country])),
      ...labels('place.city', [geo?.city]),
      ...labels('host.asn', [geo?.asn]),
      ...labels('host.as', [geo?.asOrganization]),
      ...labels('ISO-639-1', claims.languages),
      ...labels('nip11.version', [claims.version]),
      ...labels('host.isp', [geo?.asOrganization]),
      ...labels('ssl.issuer', [tls?.issuer]),
      ...labels('ssl.validTo', [tls?.expiresAt && new Date(tls.expiresAt * 1000).toISOString()]),
      ...labels('dns.ipv4', dns?.a.slice(0, MAX_ADDRESSES) ?? []),
      ...labels('dns.ipv6', dns?.aaaa.slice(0, MAX_ADDRESSES) ?? []),
    ],
  }
}

export interface MonitorFacts {
  frequency: number
  networks: Network[]
  timeoutMs: number
  geohash: string | null
}

/** The tags of kind 10166. `timeout` is check-then-ms, as in the NIP's example and unlike its prose. */
export function announcementTags({ frequency, networks, timeoutMs, geohash }: MonitorFacts): string[][] {
  return [
    ['frequency', String(frequency)],
    ...tags('n', networks),
    ...tags('c', CHECKS),
    ...tags('timeout', TIMED_CHECKS, String(Math.round(timeoutMs))),
    ...geohashTags(geohash),
  ]
}
