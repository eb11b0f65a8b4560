// One reading of one person's events on one relay, and what it shows of that relay's losses.
import type { Context } from '../../context.js'
import { IdMarks } from '../../nostr/id-marks.js'
import { validUrls } from '../../people/list-search.js'
import { DAY, now } from '../../runtime/clock.js'
import type { Owner } from '../../store/archive/owner.js'
import {
  type Reading,
  readingOf,
  type Source,
  saveReading,
  settledPart,
  sightedOn,
} from '../../store/backup/readings.js'
import type { Synchronizer } from '../synchronizer/synchronizer.js'

/** After this a relay is read from the beginning again: a count cannot show an event that came late in place of a lost one. */
const READING_SECONDS = 7 * DAY
/** A list that a wrong clock has dated ahead is in force all the same. */
const AHEAD_SECONDS = 365 * DAY
const UNREAD: Reading = {
  held: IdMarks.NONE,
  lost: IdMarks.NONE,
  dropped: IdMarks.NONE,
  beganAt: 0,
  wholeUntil: 0,
  isCompared: false,
}

export interface ReadingResources {
  context: Context
  synchronizer: Pick<Synchronizer, 'syncRange'>
}

export interface ReadingOrder extends Source {
  owner: Owner
  /** `unread` spares what an earlier backup has read, if the relay shows that it still has that. A time reads only from then on. */
  from: 'beginning' | 'unread' | number
  /** Only these kinds, which says nothing of the rest and is not recorded. */
  kinds?: number[]
  isPrivate?: boolean
  isPubliclyNamed?: boolean
  onProgress?(found: number, stored: number): void
  signal: AbortSignal
}

export interface RelayRead {
  /** What the relay has just shown that it holds. */
  seen: IdMarks
  reading: Reading
  stored: number
  /** Why it was not read whole. */
  reason?: string
  /** What is older than this was counted, and not fetched. */
  since?: number
}

/** A home relay as it is written in the config, which is how it is dialled. */
export function homeSpelling({ config }: Context, url: string): string | undefined {
  return config.nostr.relays.find((written) => validUrls([written], 'typed')[0] === url)
}

/** `isAll`: the relay holds nothing but `seen`. */
function afterSeeing(before: Reading, seen: IdMarks, isAll: boolean): Pick<Reading, 'held' | 'lost' | 'dropped'> {
  const gone = isAll ? before.held.without(seen).without(before.lost) : IdMarks.NONE
  const hasLostAll = gone.size > 1 && before.held.and(seen).size === 0
  return {
    held: isAll ? seen : before.held.without(before.lost).or(seen),
    lost: before.lost.or(gone).without(seen),
    dropped: before.dropped.or(hasLostAll ? IdMarks.NONE : gone).without(seen),
  }
}

export async function readRelay(resources: ReadingResources, order: ReadingOrder): Promise<RelayRead> {
  const { context, synchronizer } = resources
  const { config, db } = context
  const { author, url, from, kinds, onProgress } = order
  const before = (await readingOf(db.sql, order)) ?? UNREAD
  const isForNews = typeof from === 'number'
  const sighted = kinds || isForNews ? IdMarks.NONE : await sightedOn(db.sql, order)
  // NIP-77 sends only what is new by itself, and also finds what came late.
  const maySpare = from === 'unread' && !kinds && !before.isCompared && before.beganAt > now() - READING_SECONDS
  const settled = maySpare ? await settledPart(db.sql, author, before) : undefined

  const home = homeSpelling(context, url)
  const { report, older, ids } = await synchronizer.syncRange({
    url: home ?? url,
    trust: home !== undefined,
    // The customer must not read through the bot what only the bot may read.
    anonymous: true,
    owner: order.owner,
    since: isForNews ? from : (settled?.since ?? 0),
    ahead: AHEAD_SECONDS,
    countsOlder: settled !== undefined,
    kinds,
    authors: [author],
    maxEvents: config.dvm.max_sync_events,
    private: order.isPrivate,
    isPubliclyNamed: order.isPubliclyNamed,
    onProgress: ({ found, stored }) => onProgress?.(found, stored),
    signal: order.signal,
  })
  const { complete, gaps, stored, since, until } = report
  const isCounted = settled !== undefined && complete
  if (isCounted && older !== settled.older.size) {
    const again = await readRelay(resources, { ...order, from: 'beginning' })
    return { ...again, stored: stored + again.stored }
  }
  const seen = IdMarks.of(ids()).or(isCounted ? settled.older : IdMarks.NONE)
  const reason = complete ? undefined : [...new Set(gaps.map((gap) => gap.reason))].slice(0, 2).join('; ')
  const read = { seen, stored, reason, since: isCounted ? since : undefined }
  if (kinds) return { ...read, reading: before }

  const isAll = complete && !isForNews
  const whole = {
    beganAt: isCounted ? before.beganAt : until,
    wholeUntil: until,
    isCompared: report.method === 'negentropy',
  }
  const reading = {
    ...before,
    ...afterSeeing({ ...before, held: before.held.or(sighted) }, seen, isAll),
    ...(isAll ? whole : {}),
  }
  // A wide backup asks thousands of relays that never had anything.
  if (before !== UNREAD || reading.held.size + reading.lost.size > 0) await saveReading(db.sql, order, reading)
  return { ...read, reading }
}
