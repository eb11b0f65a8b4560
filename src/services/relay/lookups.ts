// Starting a statement costs far more than finding an event or its few replies, so look-ups that wait together share one.
import type { NostrEvent } from '../../nostr/event.js'
import { type EventFilter, matches } from '../../nostr/filter.js'
import { batched } from '../../runtime/batcher.js'
import type { Page } from '../../store/archive/event-queries.js'

const FEW_VALUES = 20
const AT_ONCE = 50
/** Of a shared page. A long thread gains nothing by sharing. */
const MOST_EVENTS = 200

export interface Lookup {
  filter: EventFilter
  limit: number
}

/** Undefined where a look-up has to be made on its own. */
type Find = (lookup: Lookup) => Promise<Page | undefined>

const valuesOf = ({ ids, tags }: EventFilter): Set<string> => ids ?? tags.get('e') ?? new Set()

/** Whether the filter is for a few ids, or for what refers to them. */
export function isLookup(filter: EventFilter): boolean {
  const { size } = valuesOf(filter)
  return size > 0 && size <= FEW_VALUES && !filter.authors && filter.tags.size === (filter.ids ? 0 : 1)
}

/** For look-ups that differ in nothing but their values and limits. */
async function findTogether(lookups: [Lookup, ...Lookup[]], find: Find): Promise<(Page | undefined)[]> {
  if (lookups.length === 1) return [await find(lookups[0])]
  const values = new Set(lookups.flatMap(({ filter }) => [...valuesOf(filter)]))
  const [{ filter: first }] = lookups
  const filter = first.ids ? { ...first, ids: values } : { ...first, tags: new Map([['e', values]]) }
  const page = await find({ filter, limit: MOST_EVENTS })
  // The events that came along are the newest of all, so those of them that match a filter begin its own page.
  const keys = page?.keys.filter(({ json }) => json) ?? []
  const events = keys.map(({ json }): NostrEvent => JSON.parse(json as string))
  const isWhole = keys.length === page?.keys.length && keys.length < MOST_EVENTS
  return lookups.map(({ filter, limit }) => {
    const own = keys.filter((_, index) => matches(filter, events[index] as NostrEvent))
    return page && (isWhole || own.length >= limit) ? { keys: own.slice(0, limit), head: page.head } : undefined
  })
}

export function shared(find: Find): Find {
  return batched(AT_ONCE, async (lookups: Lookup[]) => {
    const alike = new Map<string, [Lookup, ...Lookup[]]>()
    for (const lookup of lookups) {
      const { ids, kinds, since, until } = lookup.filter
      const shape = `${!ids} ${kinds && [...kinds]} ${since} ${until}`
      if (!alike.get(shape)?.push(lookup)) alike.set(shape, [lookup])
    }
    const pages = new Map<Lookup | undefined, Page | undefined>()
    await Promise.all(
      [...alike.values()].map(async (group) => {
        for (const [index, page] of (await findTogether(group, find)).entries()) pages.set(group[index], page)
      }),
    )
    return lookups.map((lookup) => pages.get(lookup))
  })
}
