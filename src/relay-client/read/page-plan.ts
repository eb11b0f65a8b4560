import { clip, halve, type Span } from '../../nostr/spans.js'

/** What a page of events shows, without the events. */
export interface PageShape {
  /** The times of the events that fit the request, in the order of their arrival. */
  times: number[]
  /** `finish` and `more` are NIP-67's; `plain` is an end with no hint; `broken` is no proper end. */
  end: 'finish' | 'more' | 'plain' | 'broken'
  /** No genuine event vouches for the time at which it ends, so its order shows nothing. */
  isDoubtful?: boolean
}

export type Order = 'descending' | 'ascending' | 'mixed' | 'level'

/** `level` when there are not two different times. */
export function orderOf(times: number[]): Order {
  const falls = times.some((time, index) => time < (times[index - 1] ?? time))
  const rises = times.some((time, index) => time > (times[index - 1] ?? time))
  return falls ? (rises ? 'mixed' : 'descending') : rises ? 'ascending' : 'level'
}

export interface Plan {
  /** What must still be asked for. The whole span when the page showed nothing. */
  rest: Span[]
  /** A second that the page may have ended in, and that cannot be cut any finer by time. */
  crowded?: number
}

/**
 * What is left to do for a span after one page of it. The length of the page plays no part, because relays cap pages
 * in silence and drop events from them after the cap: only the times in it count, and at last a page with none.
 * `isNewestFirst` says that this relay's pages have so far run from new to old.
 */
export function planPage(span: Span, { times, end, isDoubtful }: PageShape, isNewestFirst: boolean): Plan {
  const order = isDoubtful ? 'mixed' : orderOf(times)
  if (end === 'finish' || (end === 'plain' && times.length === 0)) return { rest: [] }
  if (times.length === 0 || (end === 'broken' && !(order === 'descending' && isNewestFirst))) return { rest: [span] }
  if (order === 'mixed') return span.since === span.until ? { rest: [], crowded: span.since } : { rest: halve(span) }

  const oldest = Math.ceil(times.reduce((a, b) => Math.min(a, b)))
  const newest = Math.floor(times.reduce((a, b) => Math.max(a, b)))
  const upTo = (until: number): Span[] => clip([{ since: span.since, until }], span)
  const from = (since: number): Span[] => clip([{ since, until: span.until }], span)
  if (order === 'descending' && (oldest < span.until || end === 'broken')) return { rest: upTo(oldest) }
  // The oldest events, or the newest ones sent backwards: either way nothing between its ends is missing.
  if (order === 'ascending' && span.since < span.until) {
    return oldest < span.until && newest > span.since
      ? { rest: [...upTo(oldest), ...from(newest)] }
      : { rest: halve(span) }
  }

  const second = order === 'level' ? oldest : span.until
  const above = isNewestFirst || order !== 'level' ? [] : from(second + 1)
  const isInside = span.since <= second && second <= span.until
  return { rest: [...upTo(second - 1), ...above], crowded: isInside ? second : undefined }
}

/** Each part of a span costs a few requests to prove its end, so it should hold many pages. */
const PAGES_A_PART = 12

/** What is left after a page, cut for `idle` more readers: by that page's density, each part but the last is 12 pages. */
export function spread(rest: Span, { times }: PageShape, idle: number): Span[] {
  const cut = Math.floor(rest.until - PAGES_A_PART * ((times[0] ?? 0) - (times.at(-1) ?? 0) + 1))
  if (idle < 1 || times.length < 50 || orderOf(times) !== 'descending' || cut <= rest.since) return [rest]
  return [
    { since: cut + 1, until: rest.until },
    ...spread({ since: rest.since, until: cut }, { times, end: 'plain' }, idle - 1),
  ]
}
