import { isHex, type NostrEvent } from './event.js'
import { matchesSearch } from './search/match.js'
import { MAX_SEARCH_LENGTH, parseSearch, type SearchQuery } from './search/query.js'

/** A NIP-01 filter, checked. An empty set matches nothing. */
export interface EventFilter {
  ids?: Set<string>
  authors?: Set<string>
  kinds?: Set<number>
  /** By tag letter. */
  tags: Map<string, Set<string>>
  since: number
  until: number
  limit?: number
  /** NIP-50. Only a `Searcher` finds stored events by it: the archive's other queries do not look at it. */
  search?: SearchQuery
}

export type SearchFilter = EventFilter & { search: SearchQuery }

export const isSearch = (filter: EventFilter): filter is SearchFilter => filter.search !== undefined

/** Of all lists in one filter together. A large follow list fits. */
const MAX_VALUES = 5000

const isKind = (value: unknown): value is number =>
  Number.isInteger(value) && (value as number) >= 0 && (value as number) <= 65_535

/** The filter, or what is wrong with it, under a NIP-01 prefix. */
export function parseFilter(value: unknown): EventFilter | string {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return 'invalid: a filter is a JSON object'
  const filter: EventFilter = { tags: new Map(), since: 0, until: Number.MAX_SAFE_INTEGER }
  let values = 0
  for (const [key, given] of Object.entries(value)) {
    // Some clients write null for a field that they do not use.
    if (given === null) continue
    const list: unknown[] | undefined = Array.isArray(given) ? given : undefined
    values += list?.length ?? 0
    if (values > MAX_VALUES) return `invalid: a filter may list ${MAX_VALUES} values at most`

    if (key === 'ids' || key === 'authors') {
      if (!list?.every((item) => isHex(item))) return `invalid: ${key} must be a list of 64 lower-case hex digits each`
      filter[key] = new Set(list)
    } else if (key === 'kinds') {
      if (!list?.every(isKind)) return 'invalid: kinds must be a list of whole numbers from 0 to 65535'
      filter.kinds = new Set(list)
    } else if (/^#[a-zA-Z]$/.test(key)) {
      if (!list?.every((item) => typeof item === 'string')) return `invalid: ${key} must be a list of strings`
      filter.tags.set(key.slice(1), new Set(list))
    } else if (key === 'since' || key === 'until' || key === 'limit') {
      if (typeof given !== 'number' || !(given >= 0)) return `invalid: ${key} must be a number, 0 or more`
      filter[key] = Math.min(key === 'since' ? Math.ceil(given) : Math.floor(given), Number.MAX_SAFE_INTEGER)
    } else {
      const name = JSON.stringify(key.slice(0, 40))
      return `unsupported: no filter on ${name}; use ids, authors, kinds, since, until, limit or a one-letter #tag`
    }
  }
  return filter
}

/** As `parseFilter`, for a door that takes `search` too. */
export function parseFilterWithSearch(value: unknown): EventFilter | string {
  const text = (value as { search?: unknown } | null)?.search
  if (text === undefined || text === null) return parseFilter(value)
  if (typeof text !== 'string') return 'invalid: search must be a string'
  if (text.length > MAX_SEARCH_LENGTH) return `invalid: search may have ${MAX_SEARCH_LENGTH} characters at most`
  const filter = parseFilter({ ...(value as object), search: null })
  return typeof filter === 'string' ? filter : { ...filter, search: parseSearch(text) }
}

export function matches(filter: EventFilter, event: NostrEvent): boolean {
  if (event.created_at < filter.since || event.created_at > filter.until) return false
  if (filter.kinds?.has(event.kind) === false || filter.authors?.has(event.pubkey) === false) return false
  if (filter.ids?.has(event.id) === false) return false
  for (const [letter, wanted] of filter.tags) {
    if (!event.tags.some(([name, value]) => name === letter && value !== undefined && wanted.has(value))) return false
  }
  return !filter.search || matchesSearch(filter.search, event)
}
