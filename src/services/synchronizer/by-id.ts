import type { Harvest } from './harvest.js'
import { chunks } from './kinds.js'
import type { Pager } from './pager.js'
import { isOversized, type Session } from './session.js'

/** About 34 KB of JSON. */
const MAX_IDS = 500
const FEW_IDS = 100
const LOOKUP = 2000
const LANES = 4
const TRIES = 4

export interface Fetched {
  /** The time of the oldest event that was got or already held. */
  oldest: number
  /** Why each of the ids that never came did not. */
  missing: Map<string, string>
  /** Set when the relay would not be read by id at all. */
  failure?: string
}

/** Gets the events that a relay listed, by id, with several requests in flight. */
export class IdFetcher {
  private pageSize = MAX_IDS
  private lastShort = 0

  constructor(
    private readonly session: Session,
    private readonly pager: Pager,
    private readonly harvest: Harvest,
  ) {}

  async fetch(ids: string[]): Promise<Fetched> {
    const result: Fetched = { oldest: Number.POSITIVE_INFINITY, missing: new Map() }
    const lookups = chunks(ids, LOOKUP)
    const wanted: string[] = []
    const lane = async (): Promise<void> => {
      while (result.failure === undefined) {
        const size = Math.min(this.pageSize, this.pager.limit)
        const unsorted = wanted.length < size ? lookups.pop() : undefined
        if (unsorted) wanted.push(...(await this.lacking(unsorted, result)))
        else if (wanted.length > 0) await this.download(wanted.splice(0, size), result)
        else return
      }
    }
    // Every lane must have stopped before a failure is passed on.
    const lanes = await Promise.allSettled(Array.from({ length: LANES }, lane))
    for (const outcome of lanes) if (outcome.status === 'rejected') throw outcome.reason
    return result
  }

  private async lacking(ids: string[], result: Fetched): Promise<string[]> {
    await this.harvest.room()
    const held = await this.harvest.adopt(ids)
    result.oldest = Math.min(result.oldest, ...held.times)
    const skipped = new Set(held.ids)
    return ids.filter((id) => !skipped.has(id))
  }

  private async download(ids: string[], result: Fetched): Promise<void> {
    const left = new Set(ids)
    for (let tries = 1; left.size > 0 && result.failure === undefined; ) {
      const asked = [...left].slice(0, this.pageSize)
      const before = left.size
      const page = await this.pager.page({ ids: asked }, {}, { isNew: true })
      for (const { id, time } of page.heads) if (left.delete(id)) result.oldest = Math.min(result.oldest, time)
      const got = before - left.size
      if (got > 0) {
        this.session.noteProgress()
        // The second short page of the same size is the relay's cap.
        if (got < asked.length && got === this.lastShort && got >= 10) this.pageSize = got
        if (got < asked.length) this.lastShort = got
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
      } else if (tries++ >= 2) {
        for (const id of asked) {
          left.delete(id)
          result.missing.set(
            id,
            page.end === 'broken' ? page.reason : 'the relay lists events here that it does not send',
          )
        }
        tries = 1
      }
    }
  }
}
