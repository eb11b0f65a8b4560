// Requests to delete (NIP-09) and to vanish (NIP-62) that are written to the bot's own relay.
import type { Context } from '../../context.js'
import { MAX_AHEAD_SECONDS } from '../../jobs/gate.js'
import { refused, TAKEN, type Verdict } from '../../jobs/verdicts.js'
import { type NostrEvent, tagValues } from '../../nostr/event.js'
import { now } from '../../runtime/clock.js'
import { insertEvents } from '../../store/archive/events.js'
import { FRESH, forCustomer, type Owner } from '../../store/archive/owner.js'
import { bannedAmong } from '../../store/erasure/bans.js'
import { markVanished } from '../../store/erasure/erasing.js'
import { deleteOwnWraps, effectOf, isAddressed, isKnownKey } from '../../store/erasure/requests.js'
import { toColumns } from '../../verifier/event-columns.js'

const [DELETION, VANISH] = [5, 62]
const NOTHING_HELD = 'blocked: this relay holds no event of yours, and it names no job of yours'

interface Parts {
  /** Takes every other event, and is shown each kind 5 too, since that may cancel a job. */
  otherwise(event: NostrEvent): Promise<Verdict>
  /** The addresses by which this relay is reached. */
  ownUrls(): string[]
}

export class AuthorsRequests {
  constructor(
    private readonly context: Context,
    private readonly parts: Parts,
  ) {}

  /** Decides on any verified event that a client wrote. */
  async accept(event: NostrEvent): Promise<Verdict> {
    if (event.kind !== DELETION && event.kind !== VANISH) return this.parts.otherwise(event)
    const cancelled = event.kind === DELETION ? await this.parts.otherwise(event) : undefined
    const verdict = await this.take(event, cancelled?.ok ?? false)
    // A cancellation that could not be dealt with has to be sent again, whatever became of the rest.
    return cancelled && (cancelled.ok || !cancelled.message.startsWith('blocked:')) ? cancelled : verdict
  }

  private async take(event: NostrEvent, isCancellation: boolean): Promise<Verdict> {
    if (event.created_at > now() + MAX_AHEAD_SECONDS) return refused('invalid: it is dated ahead; check your clock')
    if ((await bannedAmong(this.context.db.sql, [event.pubkey])).size > 0) {
      return refused('blocked: this key is banned, and its events are erased')
    }
    return event.kind === VANISH ? this.vanish(event) : this.delete(event, isCancellation)
  }

  private async delete(event: NostrEvent, isCancellation: boolean): Promise<Verdict> {
    const { sql } = this.context.db
    const ownWraps = await deleteOwnWraps(sql, event)
    const { hides, namesRestricted } = await effectOf(sql, event)
    if (!hides && (isCancellation || ownWraps > 0)) return TAKEN
    if (!hides && !(await isKnownKey(sql, event.pubkey))) return refused(NOTHING_HELD)
    // One that hides something always has room. Others are for what may yet come, and take from their author's share.
    return this.store(event, hides ? FRESH : forCustomer(event.pubkey), namesRestricted)
  }

  private async vanish(event: NostrEvent): Promise<Verdict> {
    const { sql } = this.context.db
    const urls = this.parts.ownUrls()
    const hosts = urls.map(hostIn)
    const isForUs = (named: string): boolean => named === 'ALL_RELAYS' || hosts.includes(hostIn(named) ?? '')
    if (!tagValues(event, 'relay').some(isForUs)) {
      return refused(`invalid: no relay tag names this relay; write ${urls[0]} or ALL_RELAYS`)
    }
    if (!(await isKnownKey(sql, event.pubkey)) && !(await isAddressed(sql, event.pubkey))) return refused(NOTHING_HELD)
    await markVanished(sql, event.pubkey, event.created_at)
    // The mark is what counts. The request itself is kept if there is room.
    await this.store(event, forCustomer(event.pubkey), false)
    return TAKEN
  }

  private async store(event: NostrEvent, owner: Owner, isRestricted: boolean): Promise<Verdict> {
    const { archive, db } = this.context
    const conditions = { terms: archive.terms, restricted: new Set(isRestricted ? [event.id] : []) }
    const inserted = await archive.write(owner, JSON.stringify(event).length, (as) =>
      insertEvents(db.sql, toColumns([event]), undefined, as, conditions),
    )
    if (inserted.barred.length > 0) return refused('blocked: this relay keeps that event out')
    if (inserted.refused.length > 0)
      return refused('rate-limited: it hides nothing here, and there is no room for it now')
    return inserted.stored > 0 ? TAKEN : { ok: true, message: 'duplicate: the request was taken before' }
  }
}

/** With its port. On this machine, any name for it will do. */
function hostIn(url: string): string | undefined {
  return URL.canParse(url) ? new URL(url).host.replace(/^(localhost|\[::1\])(?=:|$)/, '127.0.0.1') : undefined
}
