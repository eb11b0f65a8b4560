import { halve, type Span } from '../../nostr/spans.js'
import type { LateState } from '../../store/archive/turns.js'
import type { Reading } from './sync-run.js'

/** A comparison that costs no more is made in every turn. */
const FREE_BYTES = 2500
/** A dearer one is repeated once new events have brought four times its bytes, or after many turns without any. */
const REPAID = { share: 0.25, eachTurn: 200, forLateEvent: 20_000 }
const FEW_EVENTS = 20

export interface LookBack {
  /** The parts of a span that are covered and still wanted, newest first. */
  coveredIn(span: Span): Span[]
  /** How many events the relay was seen to hold there. */
  seenIn(span: Span): Promise<number>
  /** Where the coverage ended before this turn, and now. */
  reached: number
  at: number
  lookback: number
  interval: number
}

/** Reads again only where the relay differs from what was seen of it, as far as NIP-77 or COUNT can tell. */
async function compare(reading: Reading, { seenIn }: LookBack, whole: Span[]): Promise<void> {
  const todo = whole.toReversed()
  for (let span = todo.pop(); span; span = todo.pop()) {
    const count = (await reading.reader.speaksNegentropy()) ? undefined : await reading.reader.count(span)
    const difference = count === undefined ? undefined : Math.abs(count - (await seenIn(span)))
    if (difference === 0) continue
    // Where differences are everywhere, halving only adds requests.
    const isRare = count !== undefined && count > FEW_EVENTS && (difference ?? 0) * FEW_EVENTS < count
    if (isRare && span.since < span.until) todo.push(...halve(span))
    else await reading.read(span)
  }
}

/**
 * Finds events that reached a relay after their second was read. Each second is compared once more when its look-back
 * has ended, which is what finds them all. Earlier comparisons only find them sooner, and are held to a budget.
 */
export async function findLate(reading: Reading, look: LookBack, state: LateState, mayBeEarly: boolean): Promise<void> {
  const { coveredIn, reached, at, lookback, interval } = look
  const newBytes = reading.bytes
  state.settled ??= reached - lookback
  const ended = Math.min(at - lookback, state.settled + Math.max(lookback / 6, 4 * interval))
  if (ended - state.settled >= lookback / 24) {
    await compare(reading, look, coveredIn({ since: state.settled + 1, until: Math.floor(ended) }))
    // What comes after `reached` is read for the first time when its look-back is already over.
    state.settled = ended >= reached ? at - lookback : Math.floor(ended)
  }

  state.debt = Math.max(0, (state.debt ?? 0) - REPAID.eachTurn - REPAID.share * newBytes)
  if (state.debt > 0 || !mayBeEarly) return
  const [bytes, stored] = [reading.bytes, await reading.stored()]
  try {
    await compare(reading, look, coveredIn({ since: state.settled + 1, until: reached }).slice(0, 3))
  } finally {
    state.debt = reading.bytes - bytes > FREE_BYTES ? reading.bytes - bytes : 0
  }
  state.debt = Math.max(0, state.debt - REPAID.forLateEvent * ((await reading.stored()) - stored))
}
