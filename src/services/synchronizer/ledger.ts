import { type Selection, selectionKey, subsumes } from '../../nostr/selection.js'
import { clip, condense, type Span, secondsIn, subtract, unite } from '../../nostr/spans.js'
import { DAY } from '../../runtime/clock.js'
import type { Gap } from '../../shapes/sync-report.js'
import type { Coverage, FilterCoverage, StoredGap } from '../../store/archive/coverage.js'

const MAX_REPORTED_GAPS = 50
const MAX_PENDING_GAPS = 1000
const MAX_STORED_GAPS = 200
const MAX_COVERED_SPANS = 1000
const MAX_WAIT = 7 * DAY

/** Seconds to wait after so many failures in a row. */
export function waitAfter(failures: number, interval: number): number {
  return Math.min(MAX_WAIT, interval * 2 ** failures)
}

const subsuming = (known: FilterCoverage[], selection: Selection): FilterCoverage[] =>
  known.filter(({ filter }) => subsumes(filter, selection))

/** What is covered under a selection or a wider one. */
export function coveredUnder(known: FilterCoverage[], selection: Selection): Span[] {
  return unite(subsuming(known, selection).flatMap(({ covered }) => covered))
}

/** Those of `coveredUnder` that no reading with a second sign has confirmed. */
export function unconfirmedUnder(known: FilterCoverage[], selection: Selection): Span[] {
  const confirmed = subsuming(known, selection).flatMap(({ covered, unconfirmed = [] }) =>
    subtract(covered, unconfirmed),
  )
  return subtract(coveredUnder(known, selection), confirmed)
}

/** The seconds that need no reading at `at`: covered ones, and gaps whose retry is not due. */
function doneUnder(known: FilterCoverage[], selection: Selection, at: number): Span[] {
  const gaps = known.find(({ filter }) => selectionKey(filter) === selectionKey(selection))?.gaps ?? []
  return [...coveredUnder(known, selection), ...gaps.filter(({ retryAt }) => retryAt > at)]
}

/** Where the last turn ended, however long ago that was. Undefined before the first. */
export function reachedUnder(
  known: FilterCoverage[],
  selection: Selection,
  wanted: Span,
  at: number,
): number | undefined {
  return unite(clip(doneUnder(known, selection, at), wanted)).at(-1)?.until
}

/** The spans that the loop should read now, newest first, with `lookback` seconds before the end of the last turn. */
export function dueSpans(
  known: FilterCoverage[],
  { selection, wanted, lookback, at }: { selection: Selection; wanted: Span; lookback: number; at: number },
): Span[] {
  const reached = reachedUnder(known, selection, wanted, at) ?? wanted.since
  const recent = { since: reached - lookback, until: wanted.until }
  return clip(unite([...subtract([wanted], doneUnder(known, selection, at)), recent]), wanted).reverse()
}

const haveOneReason = (a: Gap, b: Gap): boolean => a.reason === b.reason

/** Both lists as one that stays small, however many gaps a relay leaves. */
export function addGaps(gaps: Gap[], more: Gap[]): Gap[] {
  const all = more.length === 0 ? gaps : gaps.concat(more)
  return all.length > MAX_PENDING_GAPS ? condense(all, MAX_PENDING_GAPS / 2, haveOneReason) : all
}

export interface Findings {
  /** Whole, and committed. */
  covered: Span[]
  /** Read, and not shown to be whole. */
  missed: Gap[]
  /** Not got to, because the sync ended early. */
  unread: Gap[]
}

/** Everything asked for that is not covered is a gap, whether or not anything gave a reason. */
export function findingsOf(asked: Span[], covered: Span[], missed: Gap[], haltReason = 'not read'): Findings {
  const inside = asked.flatMap((span) => clip(missed, span))
  return {
    covered: subtract(
      asked.flatMap((span) => clip(covered, span)),
      missed,
    ),
    missed: condense(inside, Number.POSITIVE_INFINITY, haveOneReason),
    unread: subtract(asked, [...covered, ...missed]).map((span) => ({ ...span, reason: haltReason })),
  }
}

export function reportedGaps({ missed, unread }: Findings): Gap[] {
  return condense([...missed, ...unread], MAX_REPORTED_GAPS, haveOneReason)
}

/** Stored coverage after a sync. Nothing later than `at`, when it started, is recorded: those events may yet come. */
export function applyFindings(before: Coverage, findings: Findings, at: number, interval: number): Coverage {
  const past = { since: 0, until: at }
  const missed = clip(findings.missed, past).map((gap): StoredGap => {
    const earlier = clip(before.gaps, gap).sort((a, b) => b.attempts - a.attempts)[0]
    // The look-back meets a gap again before its retry is due, which must not put that retry off.
    if (earlier && earlier.retryAt > at) return { ...earlier, ...gap }
    const attempts = (earlier?.attempts ?? 0) + 1
    return { ...gap, attempts, retryAt: at + waitAfter(attempts - 1, interval) }
  })
  const covered = subtract(unite([...before.covered, ...clip(findings.covered, past)]), missed)
  const remaining = subtract(before.gaps, [...covered, ...missed])
  const unread = subtract(clip(findings.unread, past), [...covered, ...remaining])
  const gaps = condense(
    [...remaining, ...missed, ...unread.map((gap) => ({ ...gap, attempts: 0, retryAt: at }))],
    MAX_STORED_GAPS,
    haveOneReason,
    (a, b) => ({ ...a, attempts: Math.max(a.attempts, b.attempts), retryAt: Math.min(a.retryAt, b.retryAt) }),
  )
  const longestFirst = subtract(covered, gaps).sort((a, b) => secondsIn([b]) - secondsIn([a]))
  return { covered: unite(longestFirst.slice(0, MAX_COVERED_SPANS)), gaps }
}
