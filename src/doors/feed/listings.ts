import type { Context } from '../../context.js'
import type { Mutes } from '../../nostr/mute-list.js'
import { MINUTE, now } from '../../runtime/clock.js'
import { codeOf, Problem } from '../../runtime/problem.js'
import type { Party } from '../../shares/limit.js'
import type { Line } from '../../shares/line.js'
import { readerSettings } from '../../store/archive/event-queries.js'
import { eventsById } from '../../store/archive/events.js'
import { STRANGER, visibleIds } from '../../store/archive/visibility.js'
import type { Sql } from '../../store/database.js'
import type { Feed, User } from './feed.js'

const STATEMENT_MS = { page: 8000, common: 120_000 }
const TIMED_OUT = '57014'
/** A common listing that takes less is made anew for each request. */
const CHEAP_MS = 200
const SHORT = 50
/** Any other is kept for this long at least, and for so many times as long as it took. */
const KEPT = { seconds: 5 * MINUTE, factor: 50 }
const MOST_COMMON = 3000
/** Notes that are read for one page, however many of them turn out to be muted. */
const MOST_READ = 3000
const LEAST_READ = 20
const NOBODY: User = { pubkey: '', follows: [], relays: [] }

export interface PageWanted {
  user: User
  mutes: Mutes
  at: number
  /** On earlier pages. */
  shown: Set<string>
  limit: number
}

interface Common {
  ids: string[]
  madeAt: number
  tookMs: number
}

/** A short one is not: the archive is small, and only a busy machine made it slow. */
const isWorthKeeping = ({ ids, tookMs }: Common): boolean => tookMs >= CHEAP_MS && ids.length >= SHORT

/** Those of `ids`, in their order, that anyone may fetch and that the user has not muted. */
async function fitToShow(sql: Sql, ids: string[], mutes: Mutes): Promise<string[]> {
  const visible = await visibleIds(sql, ids, STRANGER)
  const unmuted = new Set((await eventsById(sql, visible)).flatMap((note) => (mutes.hides(note) ? [] : note.id)))
  return visible.filter((id) => unmuted.has(id))
}

async function fillPage(sql: Sql, ids: AsyncIterable<string> | string[], wanted: PageWanted): Promise<string[]> {
  const { mutes, limit } = wanted
  const passed = new Set(wanted.shown)
  const page: string[] = []
  const next: string[] = []
  for await (const id of ids) {
    if (passed.has(id)) continue
    passed.add(id)
    if (next.push(id) < Math.max(limit - page.length, LEAST_READ)) continue
    page.push(...(await fitToShow(sql, next.splice(0), mutes)))
    if (page.length >= limit || passed.size - wanted.shown.size >= MOST_READ) break
  }
  if (next.length > 0) page.push(...(await fitToShow(sql, next, mutes)))
  return page.slice(0, limit)
}

/** Runs the feeds' queries, in a line of their own, so that they hold up neither jobs nor plain reads. */
export class Listings {
  private readonly line: Line
  private readonly common = new Map<Feed, Common>()
  private readonly making = new Map<Feed, Promise<Common>>()

  constructor(private readonly context: Context) {
    const plan = context.config.database.max_connections < 6 ? { places: 1 } : { places: 2, perParty: 1 }
    this.line = context.shares.line('feeds', { what: 'requests for feeds', mostWaiting: 100, ...plan })
  }

  async page(feed: Feed, wanted: PageWanted, party: Party, signal: AbortSignal): Promise<string[]> {
    const held = this.common.get(feed)
    const common = feed.isSameForAll && (held && isWorthKeeping(held) ? held : await this.makeCommon(feed))
    const fill = (sql: Sql): Promise<string[]> => fillPage(sql, common ? common.ids : feed.list(sql, wanted), wanted)
    return this.line.run(party, () => this.reading(STATEMENT_MS.page, fill), signal)
  }

  /** Renews a common listing if it is due, so that no request has to wait for that. */
  async keepFresh(feed: Feed): Promise<void> {
    const { madeAt = 0, tookMs = 0 } = this.common.get(feed) ?? {}
    if (now() - madeAt >= Math.max(KEPT.seconds, (KEPT.factor * tookMs) / 1000)) await this.makeCommon(feed)
  }

  private makeCommon(feed: Feed): Promise<Common> {
    const make = async (sql: Sql): Promise<Common> => {
      const [madeAt, startedAt] = [now(), performance.now()]
      const ids: string[] = []
      for await (const id of feed.list(sql, { user: NOBODY, at: madeAt })) if (ids.push(id) === MOST_COMMON) break
      const common = { ids, madeAt, tookMs: performance.now() - startedAt }
      this.common.set(feed, common)
      return common
    }
    const making =
      this.making.get(feed) ?? this.reading(STATEMENT_MS.common, make).finally(() => this.making.delete(feed))
    this.making.set(feed, making)
    return making
  }

  private async reading<T>(timeoutMs: number, work: (sql: Sql) => Promise<T>): Promise<T> {
    const settings = JSON.stringify({ ...readerSettings(timeoutMs), enable_sort: 'on', work_mem: '32MB' })
    const read = async (sql: Sql): Promise<T> => {
      await sql`select count(set_config(key, value, true)) from json_each_text(${settings}::text::json)`
      return work(sql)
    }
    try {
      return (await this.context.db.sql.begin('read only', read)) as T
    } catch (error) {
      throw codeOf(error) === TIMED_OUT
        ? new Problem('unavailable', 'the feed took too long to make; try again')
        : error
    }
  }
}
