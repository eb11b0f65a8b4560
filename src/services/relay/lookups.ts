// Starting a statement costs far more than finding an event, its few replies or a profile, so look-ups that wait together
// share one.
import { type NostrEvent, tagValues } from '../../nostr/event.js'
import type { EventFilter } from '../../nostr/filter.js'
import { batched } from '../../runtime/batcher.js'
import type { EventKey, Page } from '../../store/archive/event-queries.js'

const AT_ONCE = 50
/** Of a shared page. A long thread gains nothing by sharing. */
const MOST_EVENTS = 256
/** Profiles and lists of relays: one for each author, and small. */
const SMALL_KINDS = [0, 10_002, 10_050]
const PUBKEY = '"pubkey":"'

export interface Lookup {
  filter: EventFilter
  limit: number
}

/** Undefined where a look-up has to be made on its own. */
type Find = (lookup: Lookup) => Promise<Page | undefined>

/** A way of looking events up, by the values of one field of a filter. */
interface Sort {
  mostValues: number
  /** Undefined if the filter is not of this sort. */
  valuesOf(filter: EventFilter): Set<string> | undefined
  withValues(filter: EventFilter, values: Set<string>): EventFilter
  /** The values that an event is found by. */
  valuesIn(id: string, json: string): string[]
}

const SORTS: Sort[] = [
  {
    mostValues: 20,
    valuesOf: ({ ids, authors, tags }) => (authors || tags.size > 0 ? undefined : ids),
    withValues: (filter, ids) => ({ ...filter, ids }),
    valuesIn: (id) => [id],
  },
  {
    mostValues: 20,
    valuesOf: ({ ids, authors, tags }) => (ids || authors || tags.size > 1 ? undefined : tags.get('e')),
    withValues: (filter, values) => ({ ...filter, tags: new Map([['e', values]]) }),
    valuesIn: (_, json) => tagValues(JSON.parse(json) as NostrEvent, 'e'),
  },
  {
    mostValues: 64,
    valuesOf: ({ ids, authors, kinds, tags }) =>
      !ids && tags.size === 0 && kinds?.size === 1 && SMALL_KINDS.some((kind) => kinds.has(kind)) ? authors : undefined,
    withValues: (filter, authors) => ({ ...filter, authors }),
    // Inside a string its quotes would be escaped.
    valuesIn: (_, json) => [json.slice(json.indexOf(PUBKEY) + PUBKEY.length).slice(0, 64)],
  },
]

interface Waiting extends Lookup {
  values: Set<string>
}

/** For look-ups that differ in nothing but their values and limits. */
async function findTogether(sort: Sort, lookups: [Waiting, ...Waiting[]], find: Find): Promise<(Page | undefined)[]> {
  if (lookups.length === 1) return [await find(lookups[0])]
  const all = new Set<string>()
  for (const { values } of lookups) for (const value of values) all.add(value)
  const page = await find({ filter: sort.withValues(lookups[0].filter, all), limit: MOST_EVENTS })
  // The events that came along are the newest of all, so those of them that match a filter begin its own page.
  const keys = page?.keys ?? []
  const lacking = keys.findIndex(({ json }) => json === undefined)
  const found = (lacking < 0 ? keys : keys.slice(0, lacking)).map((key): [EventKey, string[]] => [
    key,
    sort.valuesIn(key.id, key.json as string),
  ])
  const isWhole = lacking < 0 && keys.length < MOST_EVENTS
  return lookups.map(({ values, limit }) => {
    const own = found.filter(([, held]) => held.some((value) => values.has(value))).map(([key]) => key)
    return page && (isWhole || own.length >= limit) ? { keys: own.slice(0, limit), head: page.head } : undefined
  })
}

/** Those that are alike, in groups that have fewer values than a shared page has events. */
function groupsOf(lookups: Waiting[]): [Waiting, ...Waiting[]][] {
  const groups: { shape: string; values: number; members: [Waiting, ...Waiting[]] }[] = []
  for (const lookup of lookups) {
    const { kinds, since, until } = lookup.filter
    const [shape, { size }] = [`${kinds && [...kinds]} ${since} ${until}`, lookup.values]
    const group = groups.find((each) => each.shape === shape && each.values + size < MOST_EVENTS)
    if (!group) groups.push({ shape, values: size, members: [lookup] })
    else {
      group.values += size
      group.members.push(lookup)
    }
  }
  return groups.map(({ members }) => members)
}

/** As `find`. It gives undefined at once, and no promise, for a filter that is no look-up. */
export function shared(find: Find): (lookup: Lookup) => Promise<Page | undefined> | undefined {
  const lines = SORTS.map((sort) => {
    const join = batched(
      AT_ONCE,
      async (lookups: Waiting[]) => {
        const pages = new Map<Waiting | undefined, Page | undefined>()
        await Promise.all(
          groupsOf(lookups).map(async (group) => {
            for (const [index, page] of (await findTogether(sort, group, find)).entries()) pages.set(group[index], page)
          }),
        )
        return lookups.map((lookup) => pages.get(lookup))
      },
      { gathers: true },
    )
    return { sort, join }
  })
  return ({ filter, limit }) => {
    for (const { sort, join } of lines) {
      const values = sort.valuesOf(filter)
      if (values?.size && values.size <= sort.mostValues) return join({ filter, limit, values })
    }
    return undefined
  }
}
