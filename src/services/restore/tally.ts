// The account of a restore to one relay: what became of each event, and whether to go on.
import type { Verdict } from '../../relay-client/publish/writer.js'
import { readRefusal } from '../../relay-client/refusal.js'
import { HOUR } from '../../runtime/clock.js'
import { plainText } from '../../runtime/text.js'
import type { Restore } from '../../shapes/backup.js'
import { GROUPS } from './heads.js'

const MAX_REASONS = 10
const MAX_REASON_LENGTH = 120
/** Refusals in a row after which the rest of a group is not sent. A relay that has taken some may only dislike one kind. */
const REFUSALS = { fromTheStart: 50, later: 500 }
/** A relay that is lost midway is waited for as long as it had worked, within these seconds. A ban gets the most. */
const PATIENCE = { least: 30, most: 6 * HOUR }
const RETRY = { least: 2, most: 600 }

/** Plain data, so that it can be stored between visits. */
export interface Tally {
  /** All that were chosen, those withheld from this relay too. */
  offered: number
  accepted: number
  duplicate: number
  refused: number
  unsent: number
  withheld: Record<string, number>
  /** Of the accepted: how many were read back, and the ids of those that are yet to be asked for. */
  verified: number
  unverified: string[]
  reasons: [reason: string, count: number][]
  /** The group that is being offered, and why the rest of it is not sent, if that is so. */
  group?: number
  givenUp?: string
  refusedInARow: number
  /** The last refusal was of our key, and so holds for the next group too. */
  isShutOut?: boolean
  firstAnswerAt?: number
  /** Since when, and why, the relay takes nothing. */
  stalled?: { since: number; reason: string }
  stopped?: string
}

export function newTally(offered: number): Tally {
  const counts = { accepted: 0, duplicate: 0, refused: 0, unsent: 0, verified: 0, refusedInARow: 0 }
  return { offered, ...counts, withheld: {}, unverified: [], reasons: [] }
}

const sum = (counts: number[]): number => counts.reduce((total, count) => total + count, 0)

/** Events are dealt with in order, so this is also the place of the next. */
export const dealtWith = ({ accepted, duplicate, refused, unsent, withheld }: Tally): number =>
  accepted + duplicate + refused + unsent + sum(Object.values(withheld))

export const isDone = (tally: Tally): boolean => dealtWith(tally) >= tally.offered && tally.unverified.length === 0

function noteReason({ reasons }: Tally, text: string, count: number, isKept = false): void {
  const words = plainText(text, MAX_REASON_LENGTH) || 'no reason given'
  const isNamed = isKept || reasons.length < MAX_REASONS || reasons.some(([reason]) => reason === words)
  const key = isNamed ? words : 'other reasons'
  const entry = reasons.find(([reason]) => reason === key)
  if (entry) entry[1] += count
  else reasons.push([key, count])
}

/** Ends it: all that is left is unsent. */
export function stop(tally: Tally, reason: string): void {
  const left = tally.offered - dealtWith(tally)
  if (left === 0) return
  tally.unsent += left
  tally.stopped = plainText(reason)
  noteReason(tally, reason, left, true)
}

/** What became of the next event. */
export function record(tally: Tally, { outcome, reason }: Verdict, at: number): void {
  tally[outcome]++
  if (outcome === 'refused' || outcome === 'unsent') noteReason(tally, reason, 1)
  if (outcome === 'unsent') return
  tally.firstAnswerAt ??= at
  tally.stalled = undefined
  if (outcome === 'duplicate') return
  tally.refusedInARow = outcome === 'refused' ? tally.refusedInARow + 1 : 0
  tally.isShutOut = outcome === 'refused' && ['auth', 'payment'].includes(readRefusal(reason).cause)
}

/** The next event must not go to this relay. */
export function withhold({ withheld }: Tally, cause: string): void {
  withheld[cause] = (withheld[cause] ?? 0) + 1
}

/** Each group runs from new to old, so that a relay which refuses one group's old events still gets the next one's new. */
export function enterGroup(tally: Tally, group: number): void {
  if (group === tally.group) return
  tally.group = group
  tally.givenUp = undefined
  if (!tally.isShutOut) tally.refusedInARow = 0
}

export function stopIfUnwelcome(tally: Tally): void {
  const most = tally.accepted === 0 ? REFUSALS.fromTheStart : REFUSALS.later
  if (tally.refusedInARow < most) return
  tally.givenUp = `the relay refused ${most} events in a row`
  if (tally.isShutOut || (tally.group ?? GROUPS.rest) === GROUPS.rest) stop(tally, tally.givenUp)
}

/** The relay took no event now. Gives the time at which to try again, or stops the restore. */
export function stall(tally: Tally, { reason, retryAt }: Verdict, at: number): number {
  const since = tally.stalled?.since ?? at
  tally.stalled = { since, reason: plainText(reason) }
  const worked = tally.firstAnswerAt === undefined ? 0 : Math.max(since - tally.firstAnswerAt, PATIENCE.least)
  const next = retryAt ?? at + Math.min(Math.max((at - since) / 2, RETRY.least), RETRY.most)
  if (next - since > Math.min(retryAt ? Infinity : worked, PATIENCE.most)) stop(tally, reason)
  return next
}

export function reportOf(url: string, tally: Tally): Restore['relays'][number] {
  const { accepted, verified, duplicate, refused, unsent, stopped } = tally
  const keptBack = sum(Object.values(tally.withheld))
  const counts = { offered: tally.offered - keptBack, accepted, verified, duplicate, refused, unsent }
  const withheld = keptBack > 0 ? tally.withheld : undefined
  return { url, ...counts, reasons: Object.fromEntries(tally.reasons), withheld, stopped }
}

export function progressOf(relays: { url: string; tally: Tally }[]): string {
  const total = (count: (tally: Tally) => number): number => sum(relays.map(({ tally }) => count(tally)))
  const waiting = relays.find(({ tally }) => tally.stalled && !isDone(tally))
  const note = waiting ? `; waiting for ${waiting.url}: ${waiting.tally.stalled?.reason}` : ''
  return `${total(dealtWith)} of ${total(({ offered }) => offered)} events done${note}`
}
