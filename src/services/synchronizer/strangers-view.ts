import type { Context } from '../../context.js'
import { offeredAmong } from '../../relay-client/offered.js'
import type { Relay } from '../../relay-client/relay.js'
import type { Session } from '../../relay-client/session.js'
import { MINUTE, now } from '../../runtime/clock.js'
import { doubtRelay } from '../../store/archive/provenance.js'
import { overrideFor, relayFor } from './sources.js'

/** A relay that gave a stranger no answer is not asked about each further batch. */
const REST = 10 * MINUTE

/**
 * What a relay shows to strangers, beside a reading under the bot's key. A login says nothing by itself: public relays
 * ask for one too, and some have both public and private events. So each event is asked for again with a key of no worth.
 */
export class StrangersView {
  private relay?: Relay
  private restUntil = 0
  private asking: Promise<unknown> = Promise.resolve()

  /** `url` is one that the operator named. */
  constructor(
    private readonly context: Context,
    private readonly source: { url: string; relayId: number; session: Session },
    private readonly signal: AbortSignal,
  ) {}

  /** Those of the events, which the session brought, that strangers are not known to be offered. */
  withheld(ids: string[]): Promise<string[]> {
    const { url, session } = this.source
    const wasChallenged = session.wasChallenged || session.current?.requests.connection.challenge !== undefined
    if (!wasChallenged || overrideFor(this.context.config.synchronizer, url)?.public) return Promise.resolve([])
    // One batch at a time, so that a refusal is heard once.
    const answer = this.asking.then(() => this.ask(ids))
    this.asking = Promise.allSettled([answer])
    return answer
  }

  close(): void {
    this.relay?.close()
  }

  private async ask(ids: string[]): Promise<string[]> {
    const { context, signal } = this
    const { url, relayId } = this.source
    this.relay ??= relayFor(context, { url, trusted: true, isAnonymous: true, isPrivate: true }, signal)
    const isResting = now() < this.restUntil
    const offered = isResting ? undefined : await offeredAmong(this.relay, ids)
    if (offered) return ids.filter((id) => !offered.has(id))
    signal.throwIfAborted()
    if (!isResting) this.restUntil = now() + REST
    this.relay.close()
    await doubtRelay(context.db.sql, relayId)
    return ids
  }
}
