// The part of standing backups that needs no relay: holding what has come, and telling people what has happened.
import type { Context } from '../../../context.js'
import type { Letters } from '../../../doors/chat/letters.js'
import { pageUrlOf } from '../../../doors/nip90/announcements.js'
import type { Lines } from '../../../jobs/job.js'
import { idPages } from '../../../nostr/packed-ids.js'
import { wipeOf } from '../../../people/list-versions.js'
import { DAY, now } from '../../../runtime/clock.js'
import { forCustomer } from '../../../store/archive/owner.js'
import { readingOf } from '../../../store/backup/readings.js'
import {
  type ChangedLists,
  markHeld,
  markListsSeen,
  markReminded,
  markTroublesTold,
  othersBytes,
  pruneStanding,
  type StandingBackup,
  type Trouble,
  takeUnheld,
  unreminded,
  withChangedLists,
  withinAllowance,
  withTroubles,
} from '../../../store/backup/standing.js'
import { setStandingRelays, standingUrls } from '../../../store/backup/standing-relays.js'
import type { Sql } from '../../../store/database.js'
import { publish } from '../../../store/publishing/outbox.js'
import { KEEP_BATCH, KEEP_SECONDS } from '../backup.js'
import { relaysToTend } from './relay-choice.js'
import { fairShare } from './schedule.js'
import { cutLines, lapseLines, lossLines, silenceLines, wipeLines } from './wording.js'

/** People of each sort in one pass. A letter may need a search for its reader's relays. */
const AT_ONCE = 20
const REMINDER_SECONDS = 7 * DAY
const RENEW_SECONDS = 7 * DAY
const SILENCE_SECONDS = 3 * DAY
/** A relay that keeps only recent events loses some every day. */
const RETELL_SECONDS = 30 * DAY
/** Of the jobs' reserve, for all standing backups together, and for any one. */
const ROOM = { all: 0.5, one: 0.125 }

export class Tending {
  constructor(
    private readonly context: Context,
    private readonly letters: Pick<Letters, 'write'>,
  ) {}

  /** Says whether there may be more to do at once. */
  async pass(signal: AbortSignal): Promise<boolean> {
    const { sql } = this.context.db
    await pruneStanding(sql)
    const at = now()
    const changed = await withChangedLists(sql, AT_ONCE)
    await Promise.all(changed.map((standing) => this.lookAtLists(standing)))
    const troubled = await withTroubles(sql, {
      toldBy: at - RETELL_SECONDS,
      failingBy: at - SILENCE_SECONDS,
      limit: AT_ONCE,
    })
    await Promise.all(troubled.map((standing) => this.tellTroubles(standing, standing.troubles)))
    const lapsing = await unreminded(sql, at + REMINDER_SECONDS, AT_ONCE)
    await Promise.all(
      lapsing.map((standing) => this.tell(standing, lapseLines(standing.until), (as) => markReminded(as, standing))),
    )
    signal.throwIfAborted()
    const unheld = await takeUnheld(sql, at - RENEW_SECONDS, AT_ONCE)
    for (const standing of unheld) await this.hold(standing)
    return [changed, troubled, lapsing, unheld].some(({ length }) => length === AT_ONCE)
  }

  private async lookAtLists(standing: ChangedLists): Promise<void> {
    const { config, db } = this.context
    const { pubkey } = standing
    const relays = await relaysToTend(this.context, pubkey, await standingUrls(db.sql, pubkey))
    await setStandingRelays(db.sql, pubkey, relays)
    const wipe = await wipeOf(db.sql, pubkey)
    const lines = wipe && wipe.before.id !== standing.wiped ? wipeLines(wipe, pubkey, pageUrlOf(config)) : []
    await this.tell(standing, lines, (sql) => markListsSeen(sql, standing, wipe?.before.id ?? null))
  }

  private async tellTroubles(standing: StandingBackup, troubles: Trouble[]): Promise<void> {
    const author = standing.pubkey
    const lines: Lines = []
    for (const { url, lost, failingSince } of troubles) {
      const held = (await readingOf(this.context.db.sql, { author, url }))?.held.size ?? 0
      if (lost !== null) lines.push(...lossLines(url, lost, held > 0), '')
      else if (failingSince !== null && held > 0) lines.push(...silenceLines(url, failingSince), '')
    }
    await this.tell(standing, lines, (sql) => markTroublesTold(sql, author, troubles), troubles[0]?.url)
  }

  /** A hold is short and renewed, so that what a share no longer covers, or an ended backup held, is let go by itself. */
  private async hold(standing: StandingBackup): Promise<void> {
    const { archive, db } = this.context
    const { pubkey } = standing
    const reserve = this.context.reserve.size
    const allowance = reserve
      ? Math.min(Math.floor(reserve * ROOM.one), fairShare(reserve * ROOM.all, await othersBytes(db.sql, pubkey)))
      : Number.MAX_SAFE_INTEGER
    const isRenewal = standing.heldAt < now() - RENEW_SECONDS
    const { ids, events, bytes, covered, lastSeq } = await withinAllowance(
      db.sql,
      pubkey,
      allowance,
      isRenewal ? 0 : standing.heldSeq,
    )
    const owner = forCustomer(pubkey, KEEP_SECONDS)
    let refused = 0
    for (const page of idPages(ids, KEEP_BATCH)) refused += await archive.keep(page, owner)

    const isCut = covered - refused < events || (standing.isCut && !isRenewal)
    const held = { bytes, isCut, heldAt: isRenewal ? now() : standing.heldAt, heldSeq: lastSeq }
    const lines = isCut && !standing.isCut ? cutLines(covered - refused, events) : []
    await this.tell(standing, lines, (sql) => markHeld(sql, pubkey, held))
  }

  /** The letter, if there is anything to say, commits with the mark that it was told. */
  private async tell(
    { pubkey, contact }: StandingBackup,
    lines: Lines,
    mark: (sql: Sql) => Promise<boolean>,
    despite?: string,
  ): Promise<void> {
    const letter = lines.length > 0 && (await this.letters.write({ pubkey, ...contact, despite }, lines))
    await this.context.db.sql.begin(async (sql) => {
      if ((await mark(sql)) && letter) await publish(sql, [letter])
    })
  }
}
