import pLimit from 'p-limit'
import { type EventHead, peekEvent } from '../nostr/event-head.js'
import { chunks } from '../runtime/chunks.js'
import { otherKinds } from './read/kinds.js'
import { type Ending, reasonOf, refusalIn } from './requests.js'
import type { Session } from './session.js'

/** A filter without time or limit. */
export interface Query {
  ids?: string[]
  kinds?: number[]
  authors?: string[]
  [tag: `#${string}`]: string[] | undefined
}

type Field = 'kinds' | 'authors'

/**
 * The lengths to try; the first fits in any relay's largest message. No relay is known to ignore a `short` list in
 * silence, nor a `usual` one on which nothing can be tried.
 */
const LENGTHS = {
  kinds: { steps: [4096, 1000, 250, 100, 20, 10, 3, 1], usual: 10, short: 3 },
  authors: { steps: [1000, 500, 250, 100, 50, 10, 1], usual: 250, short: 10 },
}

/** The last outlasts one failed query, and reaches past a few deleted events. */
const WITNESS_FILTERS = [{ kinds: [0, 1, 7] }, {}, { kinds: [1], limit: 100 }]

/** With shorter lists than this, asking for every kind takes too many requests. */
const ALL_KINDS_LENGTH = 100

/** Finds how long a list a relay takes, and splits filters to that. Many answer a longer one as if nothing matched. */
export class Lists {
  /** What the relay said to the last list that it did not take. */
  refusal = 'the relay ignores long lists in a filter'
  /** An event that the relay sends. A list that holds its kind or author and brings nothing was not taken. */
  witness?: EventHead
  /** The longest lists that were not refused, and that brought the witness. */
  private readonly taken = { kinds: 0, authors: 0 }
  private readonly shown = { kinds: 0, authors: 0 }
  private readonly longest = { kinds: 4096, authors: 1000 }
  private readonly oneAtATime = pLimit(1)
  private hasSought = false

  constructor(private readonly session: Session) {}

  /** Filters that together are `query`. `isRefused` has its short lists tried too. */
  async fit<Q extends Query>(query: Q, isRefused = false): Promise<Q[]> {
    let parts = [query]
    for (const field of ['kinds', 'authors'] as const) {
      const values: (string | number)[] | undefined = query[field]
      if (!values) continue
      const length = (await this.lengthFor(field, values, isRefused, query)) ?? values.length
      const most = Math.min(length, Math.max(LENGTHS[field].usual, this.shown[field]))
      parts = parts.flatMap((part) => chunks(values, most).map((some) => ({ ...part, [field]: some })))
    }
    return parts
  }

  /** Every kind but `except` and the private ones, in lists that the relay takes; undefined if those are too short. */
  async ofOtherKinds(except: number[]): Promise<number[][] | undefined> {
    const kinds = otherKinds(except)
    const length = (await this.lengthFor('kinds', kinds, false)) ?? 0
    return length < ALL_KINDS_LENGTH ? undefined : chunks(kinds, length)
  }

  async seekWitness(): Promise<EventHead | undefined> {
    for (const filter of this.hasSought ? [] : WITNESS_FILTERS) {
      this.witness ??= (await this.firstOf(filter)).head
      if (!this.session.hasAnswered) return undefined
    }
    this.hasSought = true
    return this.witness
  }

  /** No longer list is worth sending. */
  knownLength(field: Field): number {
    return Math.min(this.longest[field], this.session.options.habits.get(field) ?? this.longest[field])
  }

  /** How many of `values` may go in one filter. Undefined where one is refused too, so that length is not the cause. */
  private lengthFor(
    field: Field,
    values: (string | number)[],
    isRefused: boolean,
    query: Query = {},
  ): Promise<number | undefined> {
    return this.oneAtATime(async () => {
      const { steps, short } = LENGTHS[field]
      const wanted = Math.min(values.length, this.knownLength(field))
      if (wanted <= 1 || (!isRefused && wanted <= Math.max(short, this.taken[field]))) return Math.max(1, wanted)
      await this.seekWitness()
      if (!this.session.hasAnswered) return undefined
      for (const length of [wanted, ...steps.filter((step) => step < wanted)]) {
        if (await this.takes(field, values.slice(-length), query)) {
          if (length < wanted) this.session.options.habits.set(field, length)
          if (length < wanted) this.longest[field] = length
          this.taken[field] = Math.max(this.taken[field], length)
          if (this.witness) this.shown[field] = Math.max(this.shown[field], length)
          return length
        }
        if (length === wanted && !(await this.takes(field, values.slice(0, 1), query))) break
      }
      return undefined
    })
  }

  /** Tried twice, so that one fault does not cost many more lists. */
  private async takes(field: Field, values: (string | number)[], query: Query): Promise<boolean> {
    const { witness } = this
    const own = witness && { kinds: [witness.kind], authors: [witness.pubkey] }
    // With no witness the query's other fields stay, since a relay may refuse every filter without an author or a tag.
    const rest = own ?? { ...query, kinds: query.kinds?.slice(0, 1), authors: query.authors?.slice(0, 1) }
    // It comes last, where a relay that cuts lists short would lose it.
    const others = values.filter((value) => value !== own?.[field][0]).slice(0, values.length - 1)
    for (let tries = 0; tries < 2; tries++) {
      const { head, ending } = await this.firstOf({ ...rest, [field]: own ? [...others, ...own[field]] : values })
      const isEnd = ending.type === 'EOSE' || refusalIn(ending) === ''
      if (head || (isEnd && !witness)) return true
      if (!isEnd) this.refusal = reasonOf(ending)
    }
    return false
  }

  private async firstOf(filter: object): Promise<{ head?: EventHead; ending: Ending }> {
    const { session } = this
    let head: EventHead | undefined
    const onEvent = (json: Buffer): boolean => {
      head = peekEvent(json)
      return head === undefined
    }
    const ending = await session.ask(() => ['REQ', session.nextId(), { limit: 1, ...filter }], {
      listen: () => onEvent,
    })
    return { head, ending }
  }
}
