// The account of a restore to one relay: what became of each event, and whether to go on.
import type { Verdict } from '../../relay-client/publish/writer.js'
import { HOUR } from '../../runtime/clock.js'
import { plainText } from '../../runtime/text.js'
import type { Restore } from '../../shapes/backup.js'

const MAX_REASONS = 10
const MAX_REASON_LENGTH = 120
/** Refusals in a row after which the rest is not sent. A relay that has taken some may only dislike one kind. */
const REFUSALS = { fromTheStart: 50, later: 500 }
/** A relay that is lost midway is waited for as long as it had worked, within these seconds. A ban gets the most. */
const PATIENCE = { least: 30, most: 6 * HOUR }
const RETRY = { least: 2, most: 600 }

/** Plain data, so that it can be stored between turns. */
export interface Tally {
  offered: number
  accepted: number
  duplicate: number
  refused: number
  unsent: number
  reasons: [reason: string, count: number][]
  refusedInARow: number
  firstAnswerAt?: number
  /** Since when, and why, the relay takes nothing. */
  stalled?: { since: number; reason: string }
  stopped?: string
}

export function newTally(offered: number): Tally {
  return { offered, accepted: 0, duplicate: 0, refused: 0, unsent: 0, reasons: [], refusedInARow: 0 }
}

/** Events are dealt with in order, so this is also the place of the next. */
export const dealtWith = ({ accepted, duplicate, refused, unsent }: Tally): number =>
  accepted + duplicate + refused + unsent

export const isDone = (tally: Tally): boolean => dealtWith(tally) >= tally.offered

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
  if (outcome !== 'duplicate') tally.refusedInARow = outcome === 'refused' ? tally.refusedInARow + 1 : 0
}

export function stopIfUnwelcome(tally: Tally): void {
  const most = tally.accepted === 0 ? REFUSALS.fromTheStart : REFUSALS.later
  if (tally.refusedInARow >= most) stop(tally, `the relay refused ${most} events in a row`)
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
  const { offered, accepted, duplicate, refused, unsent, reasons, stopped } = tally
  return { url, offered, accepted, duplicate, refused, unsent, reasons: Object.fromEntries(reasons), stopped }
}

export function progressOf(relays: { url: string; tally: Tally }[]): string {
  const sum = (count: (tally: Tally) => number): number => relays.reduce((total, { tally }) => total + count(tally), 0)
  const waiting = relays.find(({ tally }) => tally.stalled && !isDone(tally))
  const note = waiting ? `; waiting for ${waiting.url}: ${waiting.tally.stalled?.reason}` : ''
  return `${sum(dealtWith)} of ${sum(({ offered }) => offered)} events done${note}`
}
