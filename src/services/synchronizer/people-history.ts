import pLimit from 'p-limit'
import { selectionOf } from '../../nostr/selection.js'
import { clip, type Span, secondsIn, subtract, unite } from '../../nostr/spans.js'
import type { Background } from '../../runtime/background.js'
import { chunks } from '../../runtime/chunks.js'
import { DAY, now } from '../../runtime/clock.js'
import type { Next } from '../../runtime/loop.js'
import { coverageOf } from '../../store/archive/coverage.js'
import { archiveRelayId } from '../../store/archive/provenance.js'
import { type DueReading, dueReadings, endReading } from '../../store/people/readings.js'
import { isHeldForPeople, readByAuthor } from './by-author.js'
import { GAVE_WAY, type HostTurns } from './host-turns.js'
import { coveredUnder, waitAfter } from './ledger.js'
import { type Reach, reachOf } from './sources.js'
import type { SyncResources, SyncResult } from './sync-run.js'

const LOOK_MS = 3000
/** A look that finds nothing due is repeated after at least this many times what it took. */
const IDLE_FACTOR = 30
const READINGS_AT_ONCE = 5000
const AUTHORS_AT_ONCE = 100
const LANES = 3
/** A turn ends after the page that passes these. In a small archive it brings one event for so many bytes. */
const ENOUGH = { events: 20_000, ms: 60_000, bytesForOne: 100_000, least: 200 }
/** So many turns may follow one another at once, so that a relay with no end holds nobody up. */
const TURNS_IN_A_ROW = 30
const BUSY_SECONDS = 5
const MAX_SPANS = 20

/** Seconds that a reading waits after a turn that left something unread, the `tries`th in a row. */
function restAfter({ covered, missed, halt }: SyncResult, tries: number, interval: number): number {
  if (covered.length === 0 || missed.length > 0 || halt?.restSeconds !== undefined) {
    return Math.max(halt?.restSeconds ?? 0, waitAfter(tries - 1, interval))
  }
  return tries % TURNS_IN_A_ROW === 0 ? interval : 0
}

/**
 * Reads ranked people's events on their own relays, where the loop does not: behind the general horizon, and on relays
 * that it does not archive. The best ranked go first.
 */
export class PeopleHistory {
  constructor(
    private readonly resources: SyncResources,
    private readonly turns: HostTurns,
    private readonly onTurn: (url: string, result: SyncResult) => void,
  ) {}

  start(background: Background): void {
    const { cluster, config } = this.resources.context
    if (!config.rank.enabled) return
    const step = async (signal: AbortSignal): Promise<Next> => {
      const startedAt = performance.now()
      const hasRead = await cluster.withLease('people history', signal, (held) => this.round(held))
      return { waitMs: hasRead ? 0 : Math.max(LOOK_MS, IDLE_FACTOR * (performance.now() - startedAt)) }
    }
    background.loop({ name: "reading people's history", everyMs: LOOK_MS, step })
  }

  /** Until nobody is due. */
  async runOnce(signal: AbortSignal): Promise<void> {
    const { cluster, config } = this.resources.context
    while (config.rank.enabled && (await cluster.withLease('people history', signal, (held) => this.round(held))));
  }

  /** A turn for each of the best who are due. Says whether there were any. */
  private async round(signal: AbortSignal): Promise<boolean> {
    const { context } = this.resources
    const { archive, config, db } = context
    if (await isHeldForPeople(this.resources)) return false
    const { horizon, peopleHorizon } = await archive.horizons()
    const floor = Math.max(peopleHorizon ?? 0, config.synchronizer.time_range.default_start)
    const reach = await reachOf(context)
    const due = await dueReadings(db.sql, (horizon ?? 0) > floor ? [] : [...reach.archived], READINGS_AT_ONCE)
    // What is read up to the present would leave the general horizon in this time.
    const rest = Math.max(config.synchronizer.interval, Math.min(DAY, Math.floor((now() - (horizon ?? 0)) / 2)))

    const readRelay = async (url: string): Promise<void> => {
      let failure: SyncResult | undefined
      for (const { authors, ...progress } of due.filter((reading) => reading.url === url)) {
        for (const some of chunks(authors, AUTHORS_AT_ONCE)) {
          if (signal.aborted || (await isHeldForPeople(this.resources))) return
          failure = await this.takeTurn({ ...progress, authors: some }, { floor, reach, rest, failure }, signal)
        }
      }
    }
    const lane = pLimit(LANES)
    const ended = await Promise.allSettled([...new Set(due.map(({ url }) => url))].map((url) => lane(readRelay, url)))
    for (const each of ended) if (each.status === 'rejected') throw each.reason
    signal.throwIfAborted()
    return due.length > 0
  }

  /** `failure` is how the relay has just failed, which stands for this turn too. Resolves to the same for the next. */
  private async takeTurn(
    reading: DueReading,
    { floor, reach, rest, failure }: { floor: number; reach: Reach; rest: number; failure?: SyncResult },
    signal: AbortSignal,
  ): Promise<SyncResult | undefined> {
    const { config, db } = this.resources.context
    const { filter, interval } = config.synchronizer
    const { url } = reading
    const authors = reading.authors.filter((author) => filter.authors?.includes(author) ?? true)
    if (authors.length === 0 || !reach.allows(url)) return void (await endReading(db.sql, reading, DAY))

    const { done, spans } = await this.stateOf(reading, { since: floor, until: now() }, reach)
    const end = (covered: Span[], tries: number, seconds: number): Promise<void> => {
      const longestFirst = unite([...done, ...covered]).sort((a, b) => secondsIn([b]) - secondsIn([a]))
      return endReading(db.sql, { ...reading, read: longestFirst.slice(0, MAX_SPANS), tries }, seconds)
    }
    if (spans.length === 0) return end([], 0, rest).then(() => failure)

    const selection = selectionOf({ kinds: filter.kinds, authors })
    const order = { url, selection, spans, turn: 'history' as const, isEnough: this.budget() }
    const result = failure ?? (await readByAuthor(this.resources, this.turns, order, signal))
    if (result && !failure) this.onTurn(url, result)
    const covered = failure ? [] : (result?.covered ?? [])
    if (subtract(spans, covered).length === 0) await end(covered, 0, rest)
    else if (!result || result.halt?.message === GAVE_WAY || (await isHeldForPeople(this.resources))) {
      await end(covered, reading.tries, BUSY_SECONDS)
    } else await end(covered, reading.tries + 1, restAfter(result, reading.tries + 1, interval))
    return result?.halt?.restSeconds === undefined ? undefined : result
  }

  /** What is known to be read of the `wanted` seconds, and those to read now, newest first. */
  private async stateOf(
    { url, read }: DueReading,
    wanted: Span,
    reach: Reach,
  ): Promise<Record<'done' | 'spans', Span[]>> {
    const { archive, config, db } = this.resources.context
    if (!reach.archived.has(url)) return { done: read, spans: subtract([wanted], read).reverse() }
    const relayId = await archiveRelayId(db.sql, url, false)
    // Rolling takes these seconds out of the relay's coverage later, but leaves a person's events in them.
    const done = [...read, ...coveredUnder(await coverageOf(db.sql, relayId), selectionOf(config.synchronizer.filter))]
    // The first turn goes up to the present, since the horizon may pass seconds before backfill has reached them.
    const left = read.length === 0 ? [wanted] : clip(await archive.unwanted(relayId), wanted)
    return { done, spans: subtract(left, done).reverse() }
  }

  private budget(): (taken: number) => boolean {
    const fitting = (this.resources.context.config.storage.max_size ?? Number.POSITIVE_INFINITY) / ENOUGH.bytesForOne
    const events = Math.min(ENOUGH.events, Math.max(ENOUGH.least, fitting))
    const until = performance.now() + ENOUGH.ms
    return (taken) => taken >= events || performance.now() > until
  }
}
