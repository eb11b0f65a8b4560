import type { Context } from '../../context.js'
import { listedRelays, listOfRelays } from '../../nostr/relay-list.js'
import { validUrls } from '../../people/list-search.js'
import type { Background } from '../../runtime/background.js'
import { DAY, now, pause } from '../../runtime/clock.js'
import type { Component } from '../../runtime/component.js'
import { Problem } from '../../runtime/problem.js'
import type { Restore } from '../../shapes/backup.js'
import { forCustomer } from '../../store/archive/owner.js'
import { packedEvents } from '../../store/archive/packed-events.js'
import { restrictedIds } from '../../store/archive/visibility.js'
import { authorIds, listsNamingRelays } from '../../store/backup/backups.js'
import { insertRestore, lockRestores, restoreLoad, restoreTallies, type Terms } from '../../store/backup/restores.js'
import type { Sql } from '../../store/database.js'
import { honouringExpiry } from './expiry.js'
import { type Planned, type Planning, planRestore } from './plan.js'
import { RestoreChooser } from './restore-choice.js'
import { MAX_RESTORE_DAYS, Restorer } from './restorer.js'
import { isDone, newTally, progressOf, reportOf, type Tally } from './tally.js'

/** Relays that are being restored to. New keys together get half of the room. */
const MOST = { own: 30, all: 500, onHost: 50 }
/** Most restores to a quick relay end within this, and so need not go through the queue again. */
const PROMPT_MS = 1000
const POLL_MS = 50
/** Of the author's write relays, so many are watched for deletions. */
const MAX_SOURCES = 5

export interface RestoreOrder {
  /** The job's. */
  id: string
  customer: string
  urls: string[]
}

export type PlannedRestore = Planned & { terms: Terms }

export interface RestoreState {
  relays: Restore['relays']
  /** Undefined once every relay is done. */
  progress?: string
}

/** What `restore`, and `sync-range` with `to`, do with the customer's own events. */
export class Restores implements Component {
  private readonly restorer: Restorer
  private background?: Background

  constructor(private readonly context: Context) {
    this.restorer = new Restorer(context)
  }

  enable(): Promise<void> {
    this.background = this.context.supervisor.begin('restores')
    return this.restorer.begin(this.background)
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background?.stop(deadline)
  }

  async refuseBeyondLimits({ id, customer, urls }: RestoreOrder, sql: Sql = this.context.db.sql): Promise<void> {
    const { own, all, onHost, isRegular } = await restoreLoad(sql, id, customer, urls)
    const share = isRegular ? 1 : 0.5
    if (own > MOST.own) {
      throw new Problem(
        'rate-limited',
        `one key may restore to ${MOST.own} relays at once; wait, or cancel with a kind 5`,
      )
    }
    if (all > MOST.all * share || onHost > MOST.onHost * share) {
      throw new Problem('rate-limited', 'as many restores are under way as the bot will run, in all or to that host')
    }
  }

  /** Chooses among the customer's archived events, and works out what each relay would be sent. */
  async plan(
    { customer, urls }: RestoreOrder,
    wish: Omit<Planning, 'urls' | 'expiringTo'>,
    signal: AbortSignal,
  ): Promise<PlannedRestore> {
    const { config, db, dialer } = this.context
    const chooser = new RestoreChooser(now())
    for await (const page of packedEvents(db.sql, await authorIds(db.sql, customer, config.dvm.max_sync_events))) {
      signal.throwIfAborted()
      const ids = page.map(({ id }) => id)
      const restricted = new Set(await restrictedIds(db.sql, ids, customer))
      for (const event of page) chooser.add(event, restricted.has(event.id))
    }
    const { include } = wish
    const targets = urls.map((url) => ({ url, trusted: false }))
    const expiringTo = include?.includes('expiring') ? await honouringExpiry(dialer, targets, signal) : []
    const terms = { include, expiringTo, sources: await this.sourcesOf(customer) }
    return { ...planRestore(chooser, { ...wish, urls, expiringTo }), terms }
  }

  /** Stores it to be written. */
  async begin(order: RestoreOrder, { heads, terms }: PlannedRestore, signal: AbortSignal): Promise<void> {
    const { archive, db } = this.context
    const { id, customer, urls } = order
    const ids = heads.map((head) => head.id)
    // What the share has no room for is still sent, unless the archive drops it first.
    await archive.keep(ids, forCustomer(customer, MAX_RESTORE_DAYS * DAY))
    await db.sql.begin(async (sql) => {
      await lockRestores(sql)
      await this.refuseBeyondLimits(order, sql)
      await insertRestore(sql, { job: id, author: customer, urls, ids, terms }, newTally(ids.length))
    })
    this.restorer.wake()
    for (let waited = 0; waited < PROMPT_MS && (await this.state(id)).progress; waited += POLL_MS)
      await pause(POLL_MS, signal)
  }

  async state(id: string): Promise<RestoreState> {
    const tallies = await restoreTallies<Tally>(this.context.db.sql, id)
    return {
      relays: tallies.map(({ url, tally }) => reportOf(url, tally)),
      progress: tallies.every(({ tally }) => isDone(tally)) ? undefined : progressOf(tallies),
    }
  }

  private async sourcesOf(author: string): Promise<string[]> {
    const list = listOfRelays(await listsNamingRelays(this.context.db.sql, author, { pubkeys: [author] }))
    return validUrls(list ? listedRelays(list, 'write') : []).slice(0, MAX_SOURCES)
  }
}
