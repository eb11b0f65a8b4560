import { Gauge } from 'prom-client'
import type { Context } from '../../context.js'
import type { Background } from '../../runtime/background.js'
import type { Component, Health, ReportsHealth } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import { AT_ONCE, type Next } from '../../runtime/loop.js'
import { ARCHIVED_CHANNEL } from '../../store/archive/events.js'
import { LOOP, OPERATOR } from '../../store/archive/owner.js'
import { rewritten, segmentFor } from '../../store/search/indexing.js'
import { lengthOf, nextToJoin, type SeqRange } from '../../store/search/layout.js'
import { EFFORT, isSearchedWhole } from '../../store/search/search.js'
import {
  bytesOf,
  type IndexState,
  openIndex,
  readIndex,
  type Segment,
  stalestSegment,
  writeSegment,
} from '../../store/search/segments.js'

const EVERY_MS = 3000
/** So that a sync's many commits make one segment, and a build leaves the thread to others. */
const REST_MS = 300
/** Fewer new events wait for the timer. Searches read them meanwhile. */
const WORTH_A_SEGMENT = EFFORT.unindexed / 4
/** An index that was whole may fall this far behind a sync before health says so. */
const USUAL_LAG = 100_000
/** Rolling touches many segments at once. Writing them anew gets a fifth of the time at most. */
const PURGE_REST = 4
const LOG_EVERY_MS = 30_000

type Work = (signal: AbortSignal) => Promise<void>

/** Keeps the search index up with the archive. Each piece of work is one commit, so a kill loses no more than that. */
export class Indexer implements Component, ReportsHealth {
  private readonly log: Logger
  private readonly lacking: Gauge
  private background?: Background
  /** The part of the archive that is indexed, while that is clearly not all. */
  private progress?: number
  private wasWhole = false
  /** Why the index cannot grow. */
  private paused?: string
  private indexedAt = -Infinity
  private loggedAt = -Infinity
  private purgeAfter = 0

  constructor(private readonly context: Context) {
    this.log = context.log.child({ component: 'search' })
    this.lacking = new Gauge({
      name: 'relaysonde_search_unindexed',
      help: 'Events that the search index has yet to look at, at most',
      registers: [context.metrics],
    })
  }

  async enable(): Promise<void> {
    const { db, supervisor } = this.context
    this.background = supervisor.begin('search')
    this.note(await readIndex(db.sql))
    this.background.loop({
      name: 'indexing for search',
      everyMs: EVERY_MS,
      restMs: REST_MS,
      wakeOn: [ARCHIVED_CHANNEL],
      step: (signal) => this.step(signal),
    })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background?.stop(deadline)
  }

  health(): Health {
    if (this.progress === undefined) return { status: 'ok' }
    const detail = `the search index is ${Math.floor(100 * this.progress)}% built, so searches miss some events`
    return { status: 'degraded', detail: this.paused ? `${detail}; ${this.paused}` : detail }
  }

  /** What is due of each sort of work, so that none starves another. Says when to go on. */
  private async step(signal: AbortSignal): Promise<Next | undefined> {
    const { db, cluster } = this.context
    const index = await readIndex(db.sql)
    this.note(index)
    const joined = nextToJoin(index.segments)
    const due = [await this.indexing(index), joined ? this.rewriting(joined) : await this.purging(index)]
    const restMs = this.purgeAfter - performance.now()
    if (!due.some(Boolean)) return restMs > 0 ? { waitMs: Math.min(restMs, EVERY_MS) } : undefined
    return cluster.withLease('search', signal, async (held) => {
      await openIndex(db.sql)
      for (const work of due) await work?.(held)
      this.note(await readIndex(db.sql))
      return AT_ONCE
    })
  }

  /** The newest events first, so that they can be found while the old ones are still being read. */
  private async indexing({ gaps }: IndexState): Promise<Work | undefined> {
    const { db, archive } = this.context
    const isWorthIt = (gap: SeqRange): boolean => lengthOf([gap]) >= WORTH_A_SEGMENT
    const gap = performance.now() - this.indexedAt >= EVERY_MS ? gaps[0] : gaps.find(isWorthIt)
    if (!gap) return undefined
    this.paused = await archive.refusal(OPERATOR)
    if (this.paused) return undefined
    return async (signal) => {
      const segment = await segmentFor(db.sql, gap, signal)
      await archive.write(LOOP, bytesOf(segment.content), () => writeSegment(db.sql, segment), signal)
      if (gap === gaps[0]) this.indexedAt = performance.now()
    }
  }

  private rewriting(segments: Segment[]): Work {
    return async () => {
      const { sql } = this.context.db
      const segment = await rewritten(sql, segments)
      if (segment) await writeSegment(sql, segment)
    }
  }

  private async purging({ segments }: IndexState): Promise<Work | undefined> {
    if (performance.now() < this.purgeAfter) return undefined
    const id = await stalestSegment(this.context.db.sql)
    const stale = segments.find((segment) => segment.id === id)
    if (!stale) return undefined
    return async (signal) => {
      const startedAt = performance.now()
      await this.rewriting([stale])(signal)
      this.purgeAfter = performance.now() + PURGE_REST * (performance.now() - startedAt)
    }
  }

  private note(index: IndexState): void {
    const lacking = lengthOf(index.gaps)
    this.lacking.set(lacking)
    if (isSearchedWhole(index)) {
      if (this.progress !== undefined) this.log.info('the search index is whole')
      this.wasWhole = true
      this.progress = undefined
    } else if (!this.wasWhole || lacking > USUAL_LAG || this.paused || this.progress !== undefined) {
      this.progress = 1 - lacking / index.head
      if (performance.now() - this.loggedAt < LOG_EVERY_MS || this.paused) return
      this.loggedAt = performance.now()
      this.log.info({ percent: Math.floor(100 * this.progress) }, 'building the search index')
    }
  }
}
