import type { Context } from '../../context.js'
import type { Background } from '../../runtime/background.js'
import { DAY, now, pause } from '../../runtime/clock.js'
import type { Component } from '../../runtime/component.js'
import { Problem } from '../../runtime/problem.js'
import type { Restore } from '../../shapes/backup.js'
import { forCustomer } from '../../store/archive/owner.js'
import { packedEvents } from '../../store/archive/packed-events.js'
import { restrictedIds } from '../../store/archive/visibility.js'
import { authorIds } from '../../store/backup/backups.js'
import { insertRestore, lockRestores, restoreLoad, restoreTallies } from '../../store/backup/restores.js'
import type { Sql } from '../../store/database.js'
import { type Choice, type Head, RestoreChooser } from './restore-choice.js'
import { MAX_RESTORE_DAYS, Restorer } from './restorer.js'
import { isDone, newTally, progressOf, reportOf, type Tally } from './tally.js'

/** Relays that are being restored to. New keys together get half of the room. */
const MOST = { own: 30, all: 500, onHost: 50 }
/** Most restores to a quick relay end within this, and so need not go through the queue again. */
const PROMPT_MS = 1000
const POLL_MS = 50

export interface RestoreOrder {
  /** The job's. */
  id: string
  customer: string
  urls: string[]
}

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

  /** Chooses among the customer's archived events, and stores that to be written. */
  async begin(
    order: RestoreOrder,
    isWanted: (head: Head) => boolean,
    withNewer: boolean,
    signal: AbortSignal,
  ): Promise<Choice> {
    const { archive, config, db } = this.context
    const { id, customer, urls } = order
    const chooser = new RestoreChooser(now())
    for await (const page of packedEvents(db.sql, await authorIds(db.sql, customer, config.dvm.max_sync_events))) {
      signal.throwIfAborted()
      const restricted = new Set(
        await restrictedIds(
          db.sql,
          page.map(({ id }) => id),
          customer,
        ),
      )
      for (const event of page) chooser.add(event, restricted.has(event.id))
    }
    const choice = chooser.choose(isWanted, withNewer)
    // What the share has no room for is still sent, unless the archive drops it first.
    await archive.keep(choice.ids, forCustomer(customer, MAX_RESTORE_DAYS * DAY))
    await db.sql.begin(async (sql) => {
      await lockRestores(sql)
      await this.refuseBeyondLimits(order, sql)
      await insertRestore(sql, { job: id, author: customer, urls, ids: choice.ids }, newTally(choice.ids.length))
    })
    this.restorer.wake()
    for (let waited = 0; waited < PROMPT_MS && (await this.state(id)).progress; waited += POLL_MS)
      await pause(POLL_MS, signal)
    return choice
  }

  async state(id: string): Promise<RestoreState> {
    const tallies = await restoreTallies<Tally>(this.context.db.sql, id)
    return {
      relays: tallies.map(({ url, tally }) => reportOf(url, tally)),
      progress: tallies.every(({ tally }) => isDone(tally)) ? undefined : progressOf(tallies),
    }
  }
}
