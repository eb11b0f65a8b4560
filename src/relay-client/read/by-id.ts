import { chunks } from '../../runtime/chunks.js'
import type { Query } from '../lists.js'
import { isOversized } from '../requests.js'
import type { Session } from '../session.js'
import { SMALLEST_CAP } from './cap.js'
import type { Page, Pager } from './pager.js'
import type { Sink } from './sink.js'

/** About 34 KB of JSON. */
const MAX_IDS = 500
const FEW_IDS = 100
const LOOKUP = 2000
const LANES = 4
const TRIES = 4

export interface Fetched {
  /** The time of the oldest event that was got or already held. */
  oldest: number
  /** Why each of the ids that could not be received was not. */
  missing: Map<string, string>
  /** Those that a page with a proper end left out. */
  unsent: string[]
  /** Set when the relay cannot be relied on to send what is asked for by id. */
  failure?: string
}

/** Runs `lane` several times at once. Every one has stopped before a failure is passed on. */
async function inLanes(lane: () => Promise<void>): Promise<void> {
  const lanes = await Promise.allSettled(Array.from({ length: LANES }, lane))
  for (const outcome of lanes) if (outcome.status === 'rejected') throw outcome.reason
}

/** Gets the events that a relay listed, by id, with several requests in flight. */
export class IdFetcher {
  private pageSize = MAX_IDS
  private lastCut = 0
  /** The most events that one page has held: the relay's cap is at least that. */
  private largest = 0
  /** The id of an event that the relay does send. */
  private witness?: string
  private hasSampled = false

  constructor(
    private readonly session: Session,
    private readonly pager: Pager,
    private readonly sink: Sink,
    private readonly selection: Query,
  ) {}

  async fetch(ids: string[]): Promise<Fetched> {
    const result: Fetched = { oldest: Number.POSITIVE_INFINITY, missing: new Map(), unsent: [] }
    const lookups = chunks(ids, LOOKUP)
    const wanted: string[] = []
    await inLanes(async () => {
      while (result.failure === undefined) {
        const size = Math.min(this.pageSize, this.pager.limit)
        const unsorted = wanted.length < size ? lookups.pop() : undefined
        if (unsorted) wanted.push(...(await this.lacking(unsorted, result)))
        else if (wanted.length > 0) await this.download(wanted.splice(0, size), result)
        else return
      }
    })
    if (result.unsent.length > 0 && result.failure === undefined) await this.settleUnsent(result)
    return result
  }

  /**
   * strfry lists the ids of direct messages that it sends to no stranger. Such an event is not on offer, and makes no
   * gap. To tell it from one that was lost, it is asked for again beside the witness, in a list too short for the cap.
   */
  private async settleUnsent(result: Fetched): Promise<void> {
    const isLong = result.unsent.length >= Math.max(SMALLEST_CAP, this.largest)
    if (isLong && !this.hasSampled) this.note(await this.pager.page(this.selection, {}, { probe: true }))
    this.hasSampled ||= isLong
    for (const limit of [2, SMALLEST_CAP])
      if (!this.witness) this.note(await this.pager.page(this.selection, {}, { limit, probe: true }))
    const size = Math.min(Math.max(SMALLEST_CAP, this.largest), this.pageSize, this.pager.limit)
    const lists = chunks(result.unsent.splice(0), Math.max(1, size - 1))
    await inLanes(async () => {
      for (let ids = lists.pop(); ids && result.failure === undefined; ids = lists.pop()) {
        const offered = await this.offeredAmong(ids)
        if (offered) await this.download(offered, result)
        // Those that came may have filled the page, where the cap is smaller than it seemed.
        if (offered?.length && offered.length < ids.length) lists.push(ids.filter((id) => !offered.includes(id)))
        if (!offered || result.unsent.length > 0) result.failure = 'the relay lists events that it does not send'
      }
    })
  }

  /** Undefined if no answer can be believed. */
  private async offeredAmong(ids: string[]): Promise<string[] | undefined> {
    const { witness } = this
    for (let tries = 0; witness && tries < TRIES; tries++) {
      const { heads, ending, end } = await this.pager.page({ ids: [...ids, witness] }, {}, { probe: true })
      const sent = new Set(heads.map(({ id }) => id))
      if (ending.type === 'EOSE' && end !== 'more' && sent.has(witness)) return ids.filter((id) => sent.has(id))
    }
    return undefined
  }

  private note({ heads }: Page): void {
    this.witness = heads[0]?.id ?? this.witness
    if (heads.length > this.largest) this.largest = Math.max(this.largest, new Set(heads.map(({ id }) => id)).size)
  }

  private async lacking(ids: string[], result: Fetched): Promise<string[]> {
    await this.sink.room()
    const held = (await this.sink.holdings?.adopt(ids)) ?? { ids: [], times: [] }
    result.oldest = Math.min(result.oldest, ...held.times)
    const skipped = new Set(held.ids)
    return ids.filter((id) => !skipped.has(id))
  }

  private async download(ids: string[], result: Fetched): Promise<void> {
    const left = new Set(ids)
    for (let tries = 1, short = 0; left.size > 0 && result.failure === undefined; ) {
      const asked = [...left].slice(0, this.pageSize)
      const before = left.size
      const page = await this.pager.page({ ids: asked }, {}, { isNew: true })
      for (const { id, time } of page.heads) if (left.delete(id)) result.oldest = Math.min(result.oldest, time)
      const got = before - left.size
      if (got > 0) {
        this.session.noteProgress()
        this.note(page)
        // A short page was cut only if the next brings more. The second cut at the same size is the relay's cap.
        if (short === this.lastCut && short >= 10) this.pageSize = short
        if (short > 0) this.lastCut = short
        short = got < asked.length ? got : 0
        tries = 1
      } else if (isOversized(page.ending) && asked.length > 1) {
        // One event may be too large for us, or the list of ids too large for the relay.
        this.session.goSingly()
        for (const part of chunks([...left], Math.ceil(asked.length / 2))) await this.download(part, result)
        return
      } else if (page.end === 'broken' && !isOversized(page.ending)) {
        if (tries++ >= TRIES) result.failure = page.reason
        // Some relays take only short lists.
        else if (tries === TRIES) this.pageSize = Math.min(this.pageSize, FEW_IDS)
      } else if (page.end !== 'broken' || tries++ >= 2) {
        for (const id of asked) {
          left.delete(id)
          if (page.end === 'broken') result.missing.set(id, page.reason)
          else result.unsent.push(id)
        }
        tries = 1
      }
    }
  }
}
