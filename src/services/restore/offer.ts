import type { NostrEvent } from '../../nostr/event.js'
import type { Verdict } from '../../relay-client/publish/writer.js'
import type { Relay } from '../../relay-client/relay.js'
import { now, pause } from '../../runtime/clock.js'
import { dealtWith, isDone, record, stall, stopIfUnwelcome, type Tally } from './tally.js'

const PAGE = 100
/** Sent side by side, and then accounted for. It starts at one, so that the profile and lists do go first. */
const MAX_WINDOW = 20
const QUICK_MS = 3000
/** Others who wait for the same host get their turn after this. */
const TURN_MS = 20_000
/** The relay's pace is best kept by one session, so only a ban is waited out without one. */
const PATIENCE_MS = 1_000_000

export interface Offering {
  tally: Tally
  /** The events from a place on, or for one that may no longer be sent, the reason. */
  load(from: number, count: number): Promise<(NostrEvent | string)[]> | (NostrEvent | string)[]
  /** After each change of the tally. */
  save(): unknown
  /** The least time for each event that is sent, however many the relay would take. */
  gapMs: number
  signal: AbortSignal
}

/** Relays that did not answer when asked what they have. They are not made to cost a time-out for each page. */
const unreadable = new WeakSet<Relay>()

async function heldBy(relay: Relay, ids: string[]): Promise<Set<string>> {
  const held = ids.length > 0 && !unreadable.has(relay) ? await relay.query({ ids, limit: ids.length }) : []
  if (!held) unreadable.add(relay)
  return new Set(held?.map(({ id }) => id))
}

/** Offers the next events that the relay lacks. Unless the tally is then done, call it again at the time that it gives. */
export async function offerSome(relay: Relay, { tally, load, save, gapMs, signal }: Offering): Promise<number> {
  const page = await load(dealtWith(tally), PAGE)
  const held = await heldBy(
    relay,
    page.flatMap((event) => (typeof event === 'string' ? [] : event.id)),
  )
  const isToSend = (event: NostrEvent | string): event is NostrEvent => typeof event !== 'string' && !held.has(event.id)
  const offer = async (event: NostrEvent | string): Promise<Verdict> => {
    if (isToSend(event)) return relay.writer.publish(event, { patienceMs: PATIENCE_MS, isBackground: true })
    return typeof event === 'string' ? { outcome: 'unsent', reason: event } : { outcome: 'duplicate', reason: '' }
  }

  const endsAt = performance.now() + TURN_MS
  for (let size = 1; page.length > 0 && !isDone(tally) && performance.now() < endsAt; ) {
    signal.throwIfAborted()
    const startedAt = performance.now()
    const window = page.splice(0, size)
    const verdicts = await Promise.all(window.map(offer))
    signal.throwIfAborted()
    // Those behind an event that could not go are offered again with it.
    const stalled = verdicts.findIndex(({ outcome }, n) => outcome === 'unsent' && typeof window[n] !== 'string')
    for (const verdict of stalled < 0 ? verdicts : verdicts.slice(0, stalled)) record(tally, verdict, now())
    const retryAt = verdicts[stalled] && stall(tally, verdicts[stalled], now())
    stopIfUnwelcome(tally)
    await save()
    if (retryAt !== undefined) return retryAt
    const tookMs = performance.now() - startedAt
    await pause(window.filter(isToSend).length * gapMs - tookMs, signal)
    const isSmooth = tookMs < QUICK_MS && !relay.writer.paces.background.isLimited && tally.refusedInARow === 0
    size = isSmooth ? Math.min(2 * size, MAX_WINDOW) : 1
  }
  return Date.now() / 1000
}
