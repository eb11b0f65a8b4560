import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import { eventBytes } from '../../nostr/job-reply.js'
import { localSigner } from '../../nostr/local-signer.js'
import { tagsWithWork } from '../../nostr/proof-of-work.js'
import { type Cause, causeOfRefusal } from '../../relay-client/refusal.js'
import { MINUTE, now } from '../../runtime/clock.js'
import { AT_ONCE, type Next } from '../../runtime/loop.js'
import { withSignal } from '../../runtime/signals.js'
import type { Budget } from '../../shares/budget.js'
import { claimDueLetter, type DueLetter, followLetter, forgetLetter } from '../../store/publishing/letters.js'
import { type Publication, publish } from '../../store/publishing/outbox.js'
import type { Addresses } from './addresses.js'

/** Relays word their refusal of an old date in many ways. */
const MAY_BE_ABOUT_DATE: Cause[] = ['unfit', 'blocked', 'unexplained', 'trouble']
/** A relay may want a present date, and only then say that it wants work too. */
const MOST_REWRAPS = 2
/** `usual` is for a relay that names no difficulty. `most` takes about a million hashes. */
const WORK_BITS = { usual: 16, most: 20 }
/** Bytes to hash, for all strangers' relays together: about a twentieth of the process's time. */
const WORK = { limit: 6e9, windowSeconds: 5 * MINUTE }
const WORK_MS = 60_000

/** "pow: difficulty 3 is less than 20" and "pow: 20 bits needed" both ask for the larger number. */
function bitsAskedBy(reason: string): number {
  const named = (reason.match(/\b\d{1,3}\b/g) ?? []).map(Number).filter((bits) => bits > 0)
  return named.length > 0 ? Math.max(...named) : WORK_BITS.usual
}

/** Sends a message that no relay has taken once more: as the relay needs it, or else by the reader's other relays. */
export class Redelivery {
  private readonly work: Budget

  constructor(
    private readonly context: Context,
    private readonly addresses: Addresses,
  ) {
    this.work = context.shares.budget('proof-of-work', WORK)
  }

  async step(signal: AbortSignal): Promise<Next | undefined> {
    const { sql: pool } = this.context.db
    const letter = await claimDueLetter(pool)
    if (!letter) return undefined
    const { id, event, tries, spare } = letter
    const mended = await this.mended(letter, signal)
    signal.throwIfAborted()
    const again = mended ?? { event, relays: this.addresses.reachable(spare, id) }
    const next = mended ? { ...letter, id: mended.event.id, tries: tries + 1 } : { ...letter, spare: [] }
    await pool.begin(async (sql) => {
      if (!(await forgetLetter(sql, id)) || again.relays.length === 0) return
      await followLetter(sql, next)
      await publish(sql, [again])
    })
    return AT_ONCE
  }

  /** The same seal in a wrap that is dated now, for the relays that may take that. A reader's app shows one message for both. */
  private async mended(
    { event, wrapKey, tries, refusals }: DueLetter,
    signal: AbortSignal,
  ): Promise<Publication | undefined> {
    if (!wrapKey || tries >= MOST_REWRAPS) return undefined
    const wanting = refusals.filter(({ reason }) => causeOfRefusal(reason) === 'pow')
    const least = Math.min(...wanting.map(({ reason }) => bitsAskedBy(reason)))
    const bits =
      least <= WORK_BITS.most && this.work.take('all', { amount: 2 ** least * eventBytes(event) }) ? least : 0
    const relays = refusals.filter(({ reason }) => {
      const cause = causeOfRefusal(reason)
      return cause === 'pow' ? bitsAskedBy(reason) <= bits : tries === 0 && MAY_BE_ABOUT_DATE.includes(cause)
    })
    if (relays.length === 0) return undefined
    const wrap: NostrEvent = { ...event, created_at: Math.max(now(), event.created_at + 1) }
    const limits = { parents: [signal], timeoutMs: WORK_MS }
    const tags = bits > 0 ? await withSignal(limits, (limited) => tagsWithWork(wrap, bits, limited)) : wrap.tags
    return { event: await localSigner(wrapKey).sign({ ...wrap, tags }), relays }
  }
}
