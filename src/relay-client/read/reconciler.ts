import { ITEM_BYTES, unpackItems } from '../../nostr/negentropy.js'
import { NegentropyInitiator, type Round } from '../../nostr/negentropy-initiator.js'
import { clip, halve, type Span } from '../../nostr/spans.js'
import { HOUR, now } from '../../runtime/clock.js'
import type { Query } from '../lists.js'
import type { Ending } from '../requests.js'
import type { Session } from '../session.js'
import { IdFetcher } from './by-id.js'
import type { Pager } from './pager.js'
import type { Sink } from './sink.js'
import type { Windows } from './windows.js'

/** Our own items in one reconciliation: 4 MB. The relay's ids are fetched as they come, and need no bound. */
const SLICE_ITEMS = 100_000
const PROBE_PATIENCE_MS = 3000
/** Halvings in a row that the relay may refuse. Some refuse every range that is old, however small. */
const MAX_REFUSALS = 40
const TRIES = 3
/** Rounds in a row that may settle no further second. A crowded second takes one for every 1,800 events or so. */
const MAX_IDLE_ROUNDS = 1000

const firstTime = (items: Buffer): number =>
  unpackItems(items.subarray(0, ITEM_BYTES)).times[0] ?? Number.POSITIVE_INFINITY

/** `rest` is the part that is still to do. */
type PassEnd = { how: 'done' } | { how: 'too-large' | 'broken' | 'unusable'; rest: Span }

/** Reads a relay by NIP-77, a slice at a time. */
export class Reconciler {
  /** Whether any second was settled this way. */
  hasSettled = false
  private readonly fetcher: IdFetcher
  private speaks?: boolean

  constructor(
    private readonly session: Session,
    pager: Pager,
    private readonly windows: Windows,
    private readonly sink: Sink,
    private readonly selection: Query,
  ) {
    this.fetcher = new IdFetcher(session, pager, sink, selection)
  }

  /** Asks about one empty second, which any relay that speaks NIP-77 answers at once, whatever its size. */
  async isSpoken(): Promise<boolean> {
    await this.session.connect()
    this.speaks ??= this.session.options.habits.get('negentropy') ?? (await this.probe())
    return this.speaks
  }

  private async probe(): Promise<boolean> {
    const span = { since: now() + HOUR, until: now() + HOUR }
    const id = this.session.nextId()
    const opening = new NegentropyInitiator(Buffer.alloc(0), span).open()
    const patienceMs = PROBE_PATIENCE_MS + 3 * this.session.openMs
    const { type } = await this.session.ask(() => ['NEG-OPEN', id, { ...this.selection, ...span }, opening], {
      patienceMs,
    })
    if (type === 'NEG-MSG') this.session.tell(['NEG-CLOSE', id])
    // A NEG-ERR or a lost connection may be about this filter alone.
    if (type !== 'NEG-ERR' && type !== 'lost') this.session.options.habits.set('negentropy', type === 'NEG-MSG')
    return type === 'NEG-MSG'
  }

  /** Resolves to the parts that have to be read by windows instead. */
  async read(span: Span): Promise<Span[]> {
    const [todo, left]: [Span[], Span[]] = [[span], []]
    let [refusals, tries] = [0, 1]
    for (let current = todo.pop(); current; current = todo.pop()) {
      const items = (await this.sink.holdings?.seenBefore(current, SLICE_ITEMS)) ?? Buffer.alloc(0)
      const since = items.length === SLICE_ITEMS * ITEM_BYTES ? firstTime(items) : current.since
      if (since > current.since) todo.push({ since: current.since, until: since - 1 })
      const outcome = await this.reconcile({ since, until: current.until }, items)
      if (outcome.how === 'done') {
        ;[refusals, tries] = [0, 1]
        continue
      }
      const { how, rest } = outcome
      if (rest.since > since) tries = 1
      if (how === 'too-large' && refusals++ < MAX_REFUSALS) {
        if (rest.since < rest.until) todo.push(...halve(rest))
        else left.push(rest)
      } else if (how === 'broken' && tries++ < TRIES) {
        await this.sink.holdings?.settle()
        todo.push(rest)
      } else return [...left, rest, ...todo]
    }
    return left
  }

  private async reconcile(span: Span, items: Buffer): Promise<PassEnd> {
    const { session, sink } = this
    const initiator = new NegentropyInitiator(items, span)
    const id = session.nextId()
    const filter = { ...this.selection, since: span.since > 1 ? span.since - 1 : undefined, until: span.until + 1 }
    let ending = await session.ask(() => ['NEG-OPEN', id, filter, initiator.open()])
    if (isTooLarge(ending)) return { how: 'too-large', rest: span }
    if (ending.type === 'NOTICE' || ending.type === 'silence') session.options.habits.set('negentropy', undefined)

    let [rest, oldest, idleRounds] = [span, Number.POSITIVE_INFINITY, 0]
    try {
      while (ending.type === 'NEG-MSG') {
        const round = attempt(initiator, ending.payload)
        if (!round || ++idleRounds > MAX_IDLE_ROUNDS) return { how: 'unusable', rest }
        for (const shared of round.shared) {
          sink.holdings?.keep(shared)
          oldest = Math.min(oldest, firstTime(shared))
        }
        const fetched = await this.fetcher.fetch(round.wanted.flatMap(({ ids }) => ids))
        if (fetched.failure !== undefined) return { how: 'unusable', rest }
        oldest = Math.min(oldest, fetched.oldest)
        for (const { ids, ...seconds } of round.wanted) {
          const reason = fetched.missing.get(ids.find((each) => fetched.missing.has(each)) ?? '')
          if (reason === undefined) continue
          sink.miss([{ ...seconds, reason }])
          oldest = Math.min(oldest, seconds.since)
        }

        const { reply, settledBefore } = round
        if (settledBefore > rest.since && (settledBefore > oldest || !reply)) {
          const isFirst = rest.since === span.since
          if (isFirst && !(await this.hasNothingBefore(span, oldest))) return { how: 'unusable', rest }
          sink.cover([{ since: rest.since, until: settledBefore - 1 }])
          this.hasSettled = true
          ;[rest, idleRounds] = [{ since: settledBefore, until: span.until }, 0]
        }
        if (!reply) return { how: 'done' }
        ending = await session.ask(() => ['NEG-MSG', id, reply])
      }
      return { how: 'broken', rest }
    } finally {
      session.tell(['NEG-CLOSE', id])
    }
  }

  /**
   * Some relays put their page cap on a reconciliation too, and compare only their newest events without a word. Others
   * compare nothing under a broad filter.
   */
  private async hasNothingBefore(span: Span, oldest: number): Promise<boolean> {
    const [before] = clip([{ since: span.since, until: Math.ceil(oldest) - 1 }], span)
    return !before || this.windows.isEmpty(before)
  }
}

function attempt(initiator: NegentropyInitiator, payload: string): Round | undefined {
  try {
    return initiator.reconcile(payload)
  } catch (error) {
    if (error instanceof RangeError) return undefined
    throw error
  }
}

function isTooLarge(ending: Ending): boolean {
  return ending.type === 'NEG-ERR' && /blocked|too (big|many|large)|RESULTS_TOO_BIG/i.test(ending.reason)
}
