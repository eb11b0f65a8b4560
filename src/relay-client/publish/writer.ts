import type { Dialer } from '../../net/dialer.js'
import { DialFailure } from '../../net/failure.js'
import { RelayConnection } from '../../net/relay-connection.js'
import type { NostrEvent } from '../../nostr/event.js'
import { networkOf } from '../../nostr/relay-url.js'
import type { Signer } from '../../nostr/signer.js'
import { backoff } from '../../runtime/clock.js'
import { type Answer, Exchange } from '../../services/publisher/exchange.js'
import type { Destination } from '../../store/publishing/outbox.js'
import { Pace } from './pace.js'

/** So many passing refusals in a row are the relay's trouble, not the events'. */
const FAILING_AFTER = 8

export interface WriterOptions {
  dialer: Dialer
  signer: Pick<Signer, 'sign'>
  /** For opening and for an OK; three times as long through an overlay network. */
  timeoutMs: number
  /** Closes the writer for good. */
  signal: AbortSignal
  /** Asked before each dial. */
  mayDial?(writer: Writer): boolean
  /** Told when `trouble` begins or ends. */
  onTrouble?(writer: Writer): void
  onAnswer?(writer: Writer, answer: Answer, event: NostrEvent): void
}

/** The way to one relay: a connection made on demand, with back-off, and what was learnt of the relay's limits. */
export class Writer {
  /** Relays limit replaceable events apart from the rest, and a backlog of those must not hold up an answer. */
  readonly paces = { answers: new Pace(), background: new Pace() }
  /** Why it cannot be reached, until it can. */
  trouble?: string
  usedAt = performance.now()
  private exchange?: Exchange
  private dialling?: Promise<DialFailure | undefined>
  private failure?: DialFailure
  private failures = 0
  private dialAt = 0
  private errors = 0
  private unanswered = 0

  constructor(
    readonly destination: Destination,
    private readonly options: WriterOptions,
  ) {}

  get isOpen(): boolean {
    return this.exchange?.isOpen ?? false
  }

  get hasSocket(): boolean {
    return this.isOpen || this.dialling !== undefined
  }

  get isBusy(): boolean {
    return this.unanswered > 0 || this.dialling !== undefined
  }

  /** Milliseconds until the next event, or the next dial, may go. */
  waitMs(background: boolean): number {
    const at = performance.now()
    const { answers, background: rest } = this.paces
    return Math.max(this.isOpen ? 0 : this.dialAt - at, answers.waitMs(at), background ? rest.waitMs(at) : 0)
  }

  /** Resolves to why not, if there is no connection. While it backs off it does not dial. */
  async connect(): Promise<DialFailure | undefined> {
    this.usedAt = performance.now()
    if (this.isOpen) return undefined
    if (this.dialling) return this.dialling
    if (this.usedAt < this.dialAt) return this.failure
    if (this.options.mayDial?.(this) === false) {
      return this.backOff(new DialFailure('local', 'too many connections to other relays are open'))
    }
    this.dialling = this.dial().finally(() => {
      this.dialling = undefined
    })
    return this.dialling
  }

  /** Sends at once, without regard to `waitMs`. */
  async send(event: NostrEvent, background: boolean): Promise<Answer> {
    const { exchange } = this
    if (!exchange?.isOpen) return { meaning: 'again', reason: 'the connection ended' }
    const pace = this.paces[background ? 'background' : 'answers']
    const sentAt = performance.now()
    pace.sent(sentAt)
    this.unanswered++
    const answer = await exchange.send(event)
    this.unanswered--
    this.usedAt = performance.now()

    if (answer.meaning === 'lost') {
      // Only the first event can have caused it, by its size.
      if (this.exchange !== exchange || this.options.signal.aborted) return { ...answer, meaning: 'again' }
      this.exchange = undefined
      this.backOff(new DialFailure('protocol', answer.reason))
    } else {
      this.failures = 0
      this.setTrouble(undefined)
      if (answer.meaning === 'accepted') pace.accepted(sentAt)
      if (answer.meaning === 'slow-down') pace.refused(sentAt, this.usedAt)
      this.errors = answer.meaning === 'passing' ? this.errors + 1 : 0
      if (this.errors >= FAILING_AFTER) pace.holdUntil(this.usedAt + Math.min(10_000, this.errors * 50))
    }
    this.options.onAnswer?.(this, answer, event)
    return answer
  }

  hangUp(): void {
    this.exchange?.connection.close()
  }

  private async dial(): Promise<DialFailure | undefined> {
    const { dialer, signer, signal } = this.options
    const { url, trusted } = this.destination
    const timeoutMs = this.options.timeoutMs * (networkOf(url) === 'clearnet' ? 1 : 3)
    const opened = await RelayConnection.open(dialer, url, { trusted, timeoutMs, signal, maxFrameBytes: 2 ** 20 })
    if (opened instanceof DialFailure) return this.backOff(opened)
    const close = (): void => opened.close()
    if (signal.aborted) close()
    signal.addEventListener('abort', close)
    void opened.closed.then(() => signal.removeEventListener('abort', close))
    this.exchange = new Exchange(opened, signer, timeoutMs)
    // A relay that hangs up at once must not be dialled in a tight loop.
    this.dialAt = performance.now() + 250
    this.failure = new DialFailure('protocol', 'the relay closed the connection')
    if (this.errors === 0) this.setTrouble(undefined)
    return undefined
  }

  private backOff(failure: DialFailure): DialFailure {
    const waitMs = backoff(this.failures++, 250, this.destination.trusted ? 15_000 : 60_000)
    this.dialAt = performance.now() + Math.max(waitMs, Math.min(failure.retryAfter ?? 0, 600) * 1000)
    this.failure = failure
    // One dropped connection is no news; and a relay that keeps dropping them is well again only once it answers.
    if (failure.kind === 'protocol') this.errors++
    if (failure.kind !== 'cancelled' && (failure.kind !== 'protocol' || this.failures > 1))
      this.setTrouble(failure.message)
    return failure
  }

  private setTrouble(trouble: string | undefined): void {
    const changed = (trouble === undefined) !== (this.trouble === undefined)
    this.trouble = trouble
    if (changed) this.options.onTrouble?.(this)
  }
}
