import { hash } from 'node:crypto'
import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Signer } from '../../nostr/signer.js'
import type { Verdict } from '../../relay-client/publish/writer.js'
import { causeOfRefusal } from '../../relay-client/refusal.js'
import type { Relay } from '../../relay-client/relay.js'
import { backoff, HOUR, now } from '../../runtime/clock.js'
import { AT_ONCE, type Next } from '../../runtime/loop.js'
import { publicUrl } from '../../runtime/secrets.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { assertionsOn, type Progress } from '../../store/people/assertions.js'
import { rankChanges } from '../../store/people/rank.js'

const AT_A_TIME = 16
const FIRST_RETRY_MS = 2000

interface Parts {
  url: string
  signer: Signer
  /** The key's profile and relay list. */
  identity: NostrEvent[]
  signed: Readonly<Progress>
  signal: AbortSignal
}

/** One that the relay finds too old, or has a newer version of, holds up no other. */
const isSettled = ({ outcome, reason }: Verdict): boolean =>
  outcome === 'refused' ? causeOfRefusal(reason) === 'unfit' : outcome !== 'unsent'

/**
 * Brings the assertions to one relay, at its pace. It keeps a cursor and not rows in the outbox, where so many would
 * stand before the bot's other events for days.
 */
export class Courier {
  trouble?: string
  private readonly relay: Relay
  private isIntroduced = false
  private failures = 0
  private retryAtMs = 0

  constructor(
    private readonly context: Context,
    private readonly parts: Parts,
  ) {
    const { url, signer, signal } = parts
    this.relay = context.relays.to({ url, trusted: true }, { signer, signal, loginOnDemand: true })
  }

  async step(): Promise<Next | undefined> {
    if (Date.now() < this.retryAtMs) return { waitMs: this.retryAtMs - Date.now() }
    const { sql } = this.context.db
    const { url, signer, identity, signed } = this.parts
    const { writer } = this.relay
    // The URL may hold a password.
    const entry = `sent ${hash('sha256', url)}`
    const sent = await readState<Progress>(sql, 'assertions', entry)
    const limit = writer.paces.background.isLimited || this.failures > 0 ? 1 : AT_A_TIME
    const changes = await rankChanges(sql, sent?.key === signer.pubkey ? sent.cursor : 0, limit)
    const due = changes.filter(({ changed }) => changed <= signed.cursor)
    if (due.length === 0) return void this.relay.close()

    const send = (event: NostrEvent): Promise<Verdict> => writer.publish(event, { isBackground: true })
    if (!this.isIntroduced) {
      // A relay may well take assertions and no profiles.
      const verdicts = await Promise.all(identity.map(send))
      const unsent = verdicts.find(({ outcome }) => outcome === 'unsent')
      if (unsent) return this.putOff(unsent)
      this.isIntroduced = true
    }
    const subjects = due.map(({ pubkey }) => pubkey)
    const events = await assertionsOn(sql, signer.pubkey, subjects)
    const verdicts = await Promise.all(
      subjects.map((subject) => events.get(subject)).map((event) => event && send(event)),
    )
    const failed = verdicts.find((verdict) => verdict && !isSettled(verdict))
    const cursor = (failed ? due[verdicts.indexOf(failed) - 1] : due.at(-1))?.changed
    if (cursor) await writeState(sql, 'assertions', entry, { key: signer.pubkey, cursor } satisfies Progress)
    if (failed) return this.putOff(failed)
    this.failures = 0
    this.trouble = undefined
    return AT_ONCE
  }

  private putOff({ reason, retryAt }: Verdict): Next {
    const { url, signal } = this.parts
    if (signal.aborted) return 'finished'
    const waitMs = retryAt ? (retryAt - now()) * 1000 : backoff(this.failures, FIRST_RETRY_MS, HOUR * 1000)
    const trouble = `${publicUrl(url)} takes no assertions: ${reason || 'no reason given'}`
    if (this.failures++ === 0) this.context.log.warn({ component: 'assertions' }, `${trouble}. They are sent later`)
    this.trouble = trouble
    this.retryAtMs = Date.now() + waitMs
    this.relay.close()
    return { waitMs }
  }
}
