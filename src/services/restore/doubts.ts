// Some relays obey a request to delete and then forget it. What is missing there may have been lost, or may be meant to be gone.
import type { IdMarks } from '../../nostr/id-marks.js'
import { DAY } from '../../runtime/clock.js'
import { GROUPS, groupOf, type Head } from './heads.js'
import { DELETION } from './retractions.js'

/** What is older by more than this than all that a relay holds was written before its author came to that relay. */
const BEFORE_ITS_TIME = 30 * DAY

/** A relay as it was just read. */
export interface RelayView {
  url: string
  held: IdMarks
  /** What it was seen to hold, and has let go while it kept others. */
  dropped: IdMarks
  /** Why it was not read whole: it may then hold more. */
  unread?: string
}

interface Use {
  since: number
  hasNotes: boolean
  keepsDeletions: boolean
}

/** By author. */
function usesOf({ held }: RelayView, heads: Head[]): Map<string, Use> {
  const uses = new Map<string, Use>()
  for (const { id, pubkey, kind, created_at, unfit } of heads) {
    if (unfit || !held.has(id)) continue
    const use = uses.get(pubkey) ?? { since: created_at, hasNotes: false, keepsDeletions: false }
    use.since = Math.min(use.since, created_at)
    use.hasNotes ||= groupOf(kind) === GROUPS.rest
    use.keepsDeletions ||= kind === DELETION
    uses.set(pubkey, use)
  }
  return uses
}

/**
 * Those of `candidates` that their author may have deleted: any relay has dropped them, or one of the `targets` lacks
 * them among others of their time. A relay that holds a deletion by that author keeps such requests, and raises no doubt.
 */
export function doubtfulAmong(candidates: Head[], known: Head[], views: RelayView[], targets: string[]): Set<Head> {
  const notes = candidates.filter(({ kind }) => groupOf(kind) === GROUPS.rest)
  const doubtful = new Set<Head>()
  for (const view of views) {
    const showsHoles = targets.includes(view.url) && view.unread === undefined
    if (!showsHoles && view.dropped.size === 0) continue
    const uses = usesOf(view, known)
    for (const head of notes) {
      const use = uses.get(head.pubkey)
      if (use?.keepsDeletions || view.held.has(head.id)) continue
      const isHole = showsHoles && use?.hasNotes && head.created_at >= use.since - BEFORE_ITS_TIME
      if (isHole || view.dropped.has(head.id)) doubtful.add(head)
    }
  }
  return doubtful
}
