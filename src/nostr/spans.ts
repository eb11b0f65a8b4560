/** Seconds from `since` to `until`, both inclusive. */
export interface Span {
  since: number
  until: number
}

/** The same seconds as few spans as possible, oldest first. */
export function unite(spans: Span[]): Span[] {
  const result: Span[] = []
  for (const { since, until } of spans.toSorted((a, b) => a.since - b.since)) {
    const last = result.at(-1)
    if (since > until) continue
    if (last && since <= last.until + 1) last.until = Math.max(last.until, until)
    else result.push({ since, until })
  }
  return result
}

/** What is left of each of `spans` outside `holes`. The pieces keep their other fields. */
export function subtract<T extends Span>(spans: T[], holes: Span[]): T[] {
  const ordered = unite(holes)
  return spans.flatMap((span) => {
    const pieces: T[] = []
    let since = span.since
    for (const hole of ordered) {
      if (hole.since > span.until) break
      if (hole.since > since) pieces.push({ ...span, since, until: hole.since - 1 })
      since = Math.max(since, hole.until + 1)
    }
    return since <= span.until ? [...pieces, { ...span, since }] : pieces
  })
}

/** What lies of each of `spans` inside `bounds`. */
export function clip<T extends Span>(spans: T[], bounds: Span): T[] {
  return spans
    .map((span) => ({ ...span, since: Math.max(span.since, bounds.since), until: Math.min(span.until, bounds.until) }))
    .filter(({ since, until }) => since <= until)
}

export function secondsIn(spans: Span[]): number {
  return spans.reduce((sum, { since, until }) => sum + until - since + 1, 0)
}

/** Hardly any event is older than this, the start of 2021, so a range that starts earlier is first cut here. */
const NOSTR_BEGAN = 1_609_459_200

/** Two parts of a span of at least two seconds, the older first. */
export function halve({ since, until }: Span): [Span, Span] {
  const cut = since < NOSTR_BEGAN && NOSTR_BEGAN < until ? NOSTR_BEGAN : since + Math.ceil((until - since) / 2)
  return [
    { since, until: cut - 1 },
    { since: cut, until },
  ]
}

/**
 * Disjoint spans, oldest first, with neighbours that are `alike` joined. Beyond `max` the closest ones are joined too,
 * with the seconds between them, so the result covers at least what was given.
 */
export function condense<T extends Span>(
  spans: T[],
  max: number,
  alike: (a: T, b: T) => boolean,
  join: (a: T, b: T) => T = (a) => a,
): T[] {
  const ordered = spans.toSorted((a, b) => a.since - b.since)
  const joinWhere = (list: T[], test: (last: T, next: T, index: number) => boolean): T[] => {
    const result: T[] = []
    for (const [index, span] of list.entries()) {
      const last = result.at(-1)
      if (!last || !test(last, span, index)) result.push(span)
      else result.splice(-1, 1, { ...join(last, span), since: last.since, until: Math.max(last.until, span.until) })
    }
    return result
  }
  const joined = joinWhere(ordered, (a, b) => b.since <= a.until || (b.since === a.until + 1 && alike(a, b)))
  const closest = joined
    .map((span, index) => ({ index, distance: span.since - (joined[index - 1]?.until ?? Number.NEGATIVE_INFINITY) }))
    .sort((a, b) => a.distance - b.distance)
    .slice(0, Math.max(0, joined.length - max))
  const indexes = new Set(closest.map(({ index }) => index))
  return joinWhere(joined, (_a, _b, index) => indexes.has(index))
}
