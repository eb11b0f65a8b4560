import { plainText } from '../runtime/text.js'
import type { Monitor } from '../shapes/monitor-list.js'
import { REQUIREMENTS, type RelayState } from '../shapes/relay-state.js'
import { type NostrEvent, tagValues } from './event.js'
import { isGeohash } from './place.js'
import { NETWORKS, normalizeRelayUrl } from './relay-url.js'

// Reads NIP-66 events as the monitors in use really write them. One bad tag costs only itself.

const MAX_NIPS = 100
const MAX_LABELS = 24
const MAX_CHECKS = 12
const MAX_MS = 600_000
const CHECK_ALIASES = new Map([
  ['ws', 'open'],
  ['info', 'nip11'],
  ['tls', 'ssl'],
])

export type Announcement = Omit<Monitor, 'pubkey' | 'name' | 'lastSeen'>

/** What one kind 30166 says. Null, empty or absent where it says nothing. */
export type Claims = Pick<
  RelayState,
  'rtt' | 'nips' | 'name' | 'network' | 'software' | 'country' | 'geohash' | 'requirements'
> & { labels: [namespace: string, label: string][] }

type Tags = NostrEvent['tags']

const values = (tags: Tags, name: string): string[] => tagValues({ tags }, name).map((value) => value.trim())
const distinct = <T>(items: (T | null)[]): T[] => [...new Set(items)].filter((item) => item !== null)
const text = (value: unknown, max: number): string | null =>
  typeof value === 'string' && value.trim() !== '' ? plainText(value.trim(), max) : null
const isObject = (value: unknown): value is Record<string, unknown> => typeof value === 'object' && value !== null

function amount(value: string | undefined, max: number): number | null {
  return value !== undefined && /^\d+(\.\d+)?$/.test(value) && Number(value) <= max ? Math.round(Number(value)) : null
}

function checkName(value: string | undefined): string | null {
  const name = value?.trim().toLowerCase() ?? ''
  return /^[a-z][a-z0-9-]{0,15}$/.test(name) ? (CHECK_ALIASES.get(name) ?? name) : null
}

function networks(tags: Tags): (typeof NETWORKS)[number][] {
  const named = values(tags, 'n').map((name) => name.toLowerCase())
  return NETWORKS.filter((network) => named.includes(network))
}

/** Monitors give one `g` for each precision. */
function finestGeohash(tags: Tags): string | null {
  const hashes = values(tags, 'g').map((hash) => hash.toLowerCase())
  return hashes.filter(isGeohash).sort((a, b) => b.length - a.length)[0] ?? null
}

/** NIP-66's text puts the milliseconds first and its example the check, so both orders are in use. */
function timeouts(tags: Tags, checks: string[]): Record<string, number> {
  const named: [string, number][] = []
  let general: number | null = null
  for (const [key, first, second] of tags) {
    const ms = key === 'timeout' ? (amount(first, MAX_MS) ?? amount(second, MAX_MS)) : null
    if (ms === null) continue
    const check = checkName(first) ?? checkName(second)
    if (check) named.push([check, ms])
    else if (!second) general = ms
  }
  const covered = general === null ? [] : (checks.length > 0 ? checks : ['all']).map((check) => [check, general])
  return Object.fromEntries([...covered, ...named.slice(0, MAX_CHECKS)])
}

export function readAnnouncement({ tags }: Pick<NostrEvent, 'tags'>): Announcement {
  const checks = distinct(values(tags, 'c').map(checkName)).slice(0, MAX_CHECKS)
  return {
    frequency: amount(values(tags, 'frequency')[0], Number.MAX_SAFE_INTEGER) || null,
    networks: networks(tags),
    checks,
    timeout: timeouts(tags, checks),
    geohash: finestGeohash(tags),
  }
}

/** The relay's NIP-11 document, which one monitor wraps as `{data, logs}`. */
function readDocument(content: string): Record<string, unknown> {
  try {
    const parsed: unknown = JSON.parse(content || '{}')
    if (!isObject(parsed)) return {}
    return isObject(parsed.data) && 'logs' in parsed ? parsed.data : parsed
  } catch {
    return {}
  }
}

function nips(tags: Tags, document: Record<string, unknown>): number[] {
  const tagged = values(tags, 'N')
  const listed: unknown[] =
    tagged.length === 0 && Array.isArray(document.supported_nips) ? document.supported_nips : tagged
  const numbers = listed.map((nip) =>
    (typeof nip === 'string' || typeof nip === 'number') && /^\d{1,4}$/.test(String(nip)) ? Number(nip) : null,
  )
  return distinct(numbers)
    .sort((a, b) => a - b)
    .slice(0, MAX_NIPS)
}

function labels(tags: Tags): Claims['labels'] {
  const found = new Map<string, [string, string]>()
  for (const [key, value, mark] of tags) {
    const label = key === 'l' && found.size < MAX_LABELS ? text(value, 64) : null
    // NIP-32: a label with no mark is in `ugc`.
    const namespace = text(mark, 48) ?? 'ugc'
    if (label && namespace !== '__proto__' && label !== '__proto__') {
      found.set(`${namespace}\n${label}`, [namespace, label])
    }
  }
  return [...found.values()]
}

function country(tags: Tags): string | null {
  const tag = tags.find(
    ([key, code = '', namespace = '']) =>
      key === 'l' && /^[a-z]{2}$/i.test(code) && /country|iso.?3166(?!.?2$)/i.test(namespace),
  )
  return tag?.[1]?.toUpperCase() ?? null
}

function requirements(tags: Tags): Claims['requirements'] {
  const stated = values(tags, 'R').map((value) => value.toLowerCase())
  // A report that says both has said nothing.
  const known = REQUIREMENTS.filter((name) => stated.includes(name) !== stated.includes(`!${name}`))
  return Object.fromEntries(known.map((name) => [name, stated.includes(name)]))
}

/** Undefined if the event's `d` is not a relay URL. Only our `own` reports may name a machine on the local network. */
export function readReport(
  { tags, content }: Pick<NostrEvent, 'tags' | 'content'>,
  own = false,
): { url: string; claims: Claims } | undefined {
  const relay = normalizeRelayUrl(values(tags, 'd')[0] ?? '', own ? 'typed' : 'harvested')
  if ('refused' in relay) return undefined
  const document = readDocument(content)
  const rtt = (check: string): number | null => amount(values(tags, `rtt-${check}`)[0], MAX_MS)
  return {
    url: relay.url,
    claims: {
      rtt: { open: rtt('open'), read: rtt('read'), write: rtt('write') },
      nips: nips(tags, document),
      labels: labels(tags),
      name: text(document.name, 80),
      network: networks(tags)[0] ?? relay.network,
      software: text(values(tags, 's')[0], 120) ?? text(document.software, 120),
      country: country(tags),
      geohash: finestGeohash(tags),
      requirements: requirements(tags),
    },
  }
}
