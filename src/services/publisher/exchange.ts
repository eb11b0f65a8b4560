import type { RelayConnection } from '../../net/relay-connection.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Signer } from '../../nostr/signer.js'
import { asksToSlowDown, type Meaning, meaningOf } from '../../relay-client/publish/refusal.js'
import { pause } from '../../runtime/clock.js'
import { sharedController } from '../../runtime/signals.js'
import { plainText } from '../../runtime/text.js'

/** `again`: no fault of the event's; send it again at once. `lost`: the connection ended first. */
export interface Answer {
  meaning: Exclude<Meaning, 'log-in'> | 'again' | 'lost'
  reason: string
}

const NOTICE_GRACE_MS = 500

/** Gets a definite answer for each event out of one connection, through AUTH, bare NOTICEs and missing OKs. */
export class Exchange {
  private login?: { challenge?: string; done: Promise<boolean | null>; doneAt: number }
  private readBack?: { ids: string[]; found: Promise<Set<string>> }
  private lastReadBack: Promise<unknown> = Promise.resolve()
  /** Aborts, with the text, shortly after a NOTICE to slow down: the events that it stands for get no OK. */
  private notice = sharedController()
  private noticeTimer?: NodeJS.Timeout

  constructor(
    readonly connection: RelayConnection,
    private readonly signer: Pick<Signer, 'sign'>,
    private readonly timeoutMs: number,
  ) {
    connection.onMessage = (message) => {
      if (message.type !== 'NOTICE' || !asksToSlowDown(message.reason)) return
      this.noticeTimer ??= setTimeout(() => {
        this.notice.abort(plainText(message.reason))
        this.notice = sharedController()
        this.noticeTimer = undefined
      }, NOTICE_GRACE_MS).unref()
    }
  }

  get isOpen(): boolean {
    return this.connection.closeReason === undefined
  }

  async send(event: NostrEvent): Promise<Answer> {
    const sentAt = performance.now()
    const { signal } = this.notice
    const ack = await this.connection.publish(event, { timeoutMs: this.timeoutMs, signal })
    const reason = plainText(ack.reason)
    if (ack.accepted !== null) {
      const meaning = meaningOf(ack.accepted, ack.reason)
      return { meaning: meaning === 'log-in' ? await this.logIn(sentAt, reason) : meaning, reason }
    }
    if (signal.aborted) return { meaning: 'slow-down', reason: signal.reason }
    if (this.isOpen && (await this.isHeld(event.id))) return { meaning: 'accepted', reason: '' }
    return { meaning: this.isOpen ? 'passing' : 'lost', reason }
  }

  private async logIn(sentAt: number, reason: string): Promise<Answer['meaning']> {
    const { challenge } = this.connection
    // `restricted:` with no challenge is a plain no; after `auth-required:` a challenge may still be on its way.
    if (challenge === undefined && !/auth-required/i.test(reason)) return 'permanent'
    if (!this.login || (this.login.doneAt < sentAt && this.login.challenge !== challenge)) {
      const done = this.connection.authenticate(this.signer, { timeoutMs: this.timeoutMs }).then(({ accepted }) => {
        Object.assign(login, { challenge: this.connection.challenge, doneAt: performance.now() })
        return accepted
      })
      const login = { challenge, done, doneAt: Number.POSITIVE_INFINITY }
      this.login = login
    }
    const { login } = this
    const accepted = await login.done
    if (sentAt < login.doneAt) return 'again'
    if (accepted !== null) return 'permanent'
    // The signer was away, or the relay never answered: the next attempt starts afresh.
    if (this.login === login) this.login = undefined
    return 'passing'
  }

  /** Some relays store an event and send no OK. Events that time out together are asked for together. */
  private async isHeld(id: string): Promise<boolean> {
    if (!this.readBack) {
      const ids: string[] = []
      const found = this.lastReadBack.then(() => pause(50)).then(() => this.ask(ids))
      this.readBack = { ids, found }
      this.lastReadBack = found
    }
    this.readBack.ids.push(id)
    return (await this.readBack.found).has(id)
  }

  private async ask(ids: string[]): Promise<Set<string>> {
    this.readBack = undefined
    const found = new Set<string>()
    const subscription = `held-${ids[0]?.slice(0, 8)}`
    this.connection.send(['REQ', subscription, { ids, limit: ids.length }])
    const answered = await this.connection.waitFor(
      (message) => {
        if (!('subscription' in message) || message.subscription !== subscription) return undefined
        if (message.type !== 'EVENT') return true
        const id = (message.event as Partial<NostrEvent> | null)?.id
        if (id && ids.includes(id)) found.add(id)
        return undefined
      },
      { timeoutMs: this.timeoutMs / 2 },
    )
    // No OK and no EOSE either: the socket is half-open.
    if (answered) this.connection.send(['CLOSE', subscription])
    else this.connection.close()
    return found
  }
}
