import pLimit from 'p-limit'
import { DialFailure } from '../net/failure.js'
import type { RelayConnection } from '../net/relay-connection.js'
import { refusalPrefix } from '../nostr/relay-message.js'
import type { Signer } from '../nostr/signer.js'
import { backoff, pause } from '../runtime/clock.js'
import { plainText } from '../runtime/text.js'
import { Halt } from './halt.js'
import { type Ending, type Request, Requests } from './requests.js'

const IN_FLIGHT = 4
const DIAL_TRIES = 4
const MAX_RETRY_AFTER = 60
/** Connections in a row over which not one request came to a proper end. */
const MAX_FRUITLESS_CONNECTIONS = 40
const MAX_SLOWDOWNS = 9
const MAX_SPACING_MS = 2000
const AUTH_MS = 5000
const MAX_LOGINS = 3
const SLOW_DOWN =
  /rate.?limit|slow down|too fast|too many (concurrent|open|active|sub|req|mess)|max(imum)? .*subscriptions/i

export interface SessionOptions {
  open(signal: AbortSignal): Promise<RelayConnection | DialFailure>
  signer: Signer
  requestMs: number
  /** Once it aborts, every call throws its reason. */
  signal: AbortSignal
}

export interface AskOptions {
  /** For a verb that the relay may simply ignore: wait only this long, and keep the connection afterwards. */
  patienceMs?: number
  /** Called before each try. What it returns takes that try's events, and returns false to stop the page. */
  listen?(): (json: Buffer) => boolean
}

/** A polite conversation with one relay over one connection at a time: it reconnects, logs in and slows down. */
export class Session {
  /** How long connecting took, as a measure of the relay's distance. */
  openMs = 0
  /** Whether the relay has asked who we are, so that another key might be shown other events. */
  wasChallenged = false
  private link?: Requests
  private preparing?: Promise<Requests>
  private readonly slots = pLimit(IN_FLIGHT)
  private earlierBytes = 0
  private serial = 0
  private fruitless = 0
  private logins: (string | undefined)[] = []
  /** `silent` once a login was accepted by a relay that never said it wants one. It may hide events without a word. */
  private gate?: 'spoken' | 'silent'
  private pace = { notBefore: 0, spacingMs: 0, slowdowns: 0, slowedAt: 0 }

  constructor(private readonly options: SessionOptions) {
    options.signal.addEventListener('abort', () => this.close())
  }

  /** Bytes sent and received. */
  get bytes(): number {
    const { received = 0, sent = 0 } = this.link?.connection.traffic ?? {}
    return this.earlierBytes + received + sent
  }

  nextId(): string {
    return `s${this.serial++}`
  }

  /** From now on, one request at a time. */
  goSingly(): void {
    this.slots.concurrency = 1
  }

  /** Holds the relay back until the promise that `room` gives settles. */
  hold(room: () => Promise<unknown>): void {
    if (this.link && !this.link.isHeld) this.link.hold(room())
  }

  /** Sends a message that has no answer. */
  tell(message: unknown[]): void {
    this.link?.connection.send(message)
  }

  close(): void {
    this.link?.connection.close()
  }

  /** Throws a Halt if the relay cannot be reached. */
  connect(): Promise<Requests> {
    this.preparing ??= this.prepare().finally(() => {
      this.preparing = undefined
    })
    return this.preparing
  }

  /** Sends the request, again after a login or a rate limit, and says how it ended. */
  ask(request: () => Request, { patienceMs, listen }: AskOptions = {}): Promise<Ending> {
    const { signal, requestMs } = this.options
    return this.slots(async () => {
      for (;;) {
        while (performance.now() < this.pace.notBefore && !signal.aborted) {
          await pause(this.pace.notBefore - performance.now(), signal)
        }
        const sentAt = performance.now()
        this.pace.notBefore = sentAt + this.pace.spacingMs
        const link = await this.connect()
        const loginsBefore = this.logins.length
        const askedAt = performance.now()
        const message = request()
        const ending = await link.exchange(message, Math.min(patienceMs ?? requestMs, requestMs), listen?.())
        signal.throwIfAborted()

        const refusal =
          ending.type === 'lost' || ending.type === 'silence' || !('reason' in ending) ? '' : ending.reason
        if (SLOW_DOWN.test(refusal)) {
          this.slowDown(sentAt, refusal)
          continue
        }
        if (refusalPrefix(refusal) === 'auth-required') {
          if (loginsBefore === 0) this.gate = 'spoken'
          // The challenge may follow the refusal.
          if (link.connection.challenge === undefined)
            await link.connection.waitFor((m) => m.type === 'AUTH' || undefined, { timeoutMs: 1000, signal })
          await this.connect()
          if (this.logins.length > loginsBefore) continue
        } else if ('subscription' in ending && message[0] !== 'NEG-MSG' && link.isOpen) {
          // A challenge that crossed the request means that the answer was one for a stranger.
          await this.connect()
          if (this.logins.length > loginsBefore) continue
        }
        // The socket may be half open.
        if (ending.type === 'silence' && !patienceMs && !link.hasSpokenSince(askedAt)) link.connection.close()
        if (ending.type !== 'lost' && ending.type !== 'silence') this.fruitless = 0
        if (sentAt > this.pace.slowedAt) this.pace.slowdowns = 0
        return ending
      }
    })
  }

  /** A page that broke off but brought new events shows that reconnecting is worth it. */
  noteProgress(): void {
    this.fruitless = 0
  }

  private slowDown(sentAt: number, reason: string): void {
    const { pace } = this
    this.goSingly()
    // Requests that were under way together are refused together, and count once.
    if (sentAt < pace.slowedAt) return
    if (pace.slowdowns >= MAX_SLOWDOWNS) throw new Halt(`the relay keeps refusing: ${plainText(reason, 200)}`, 0)
    if (pace.slowdowns === 0) pace.spacingMs = Math.min(MAX_SPACING_MS, Math.max(25, pace.spacingMs * 2))
    pace.slowedAt = performance.now()
    pace.notBefore = pace.slowedAt + backoff(pace.slowdowns++, 500, 60_000)
  }

  private async prepare(): Promise<Requests> {
    const { signal, signer, requestMs } = this.options
    signal.throwIfAborted()
    const link = this.link?.isOpen ? this.link : await this.dial()
    const { connection } = link
    const isNew = connection.challenge !== undefined && !this.logins.includes(connection.challenge)
    const isOwed = this.gate === 'silent' && this.logins.length === 0
    // A challenge is answered at once, and after a reconnect waited for, since a relay may hide events from strangers.
    if (isOwed || (isNew && this.logins.length < MAX_LOGINS)) {
      this.wasChallenged = true
      const before = connection.challenge
      const timeoutMs = Math.min(AUTH_MS + this.openMs, requestMs)
      const { accepted, reason } = await connection.authenticate(signer, { timeoutMs, signal })
      signal.throwIfAborted()
      if (isOwed && !accepted && link.isOpen) throw new Halt(`could not log in again: ${plainText(reason, 200)}`, 0)
      this.logins.push(before ?? connection.challenge)
      if (accepted) this.gate ??= 'silent'
    }
    signal.throwIfAborted()
    return link
  }

  private async dial(): Promise<Requests> {
    const { signal, open } = this.options
    const lostFor = this.link?.connection.closeReason
    if (++this.fruitless > MAX_FRUITLESS_CONNECTIONS) throw new Halt(`the connection keeps breaking: ${lostFor}`, 0)
    if (this.link) await pause(Math.min(1000, 25 * this.fruitless), signal)
    for (let attempt = 0; ; attempt++) {
      const startedAt = performance.now()
      const opened = await open(signal)
      if (!(opened instanceof DialFailure)) {
        this.earlierBytes = this.bytes
        this.link = new Requests(opened)
        this.logins = []
        this.openMs = performance.now() - startedAt
        if (signal.aborted) this.close()
        return this.link
      }
      signal.throwIfAborted()
      const wait = opened.retryAfter ?? 0
      const isWorthWaiting = opened.status === 429 || (this.link !== undefined && !opened.isOurs)
      if (!isWorthWaiting || attempt + 1 >= DIAL_TRIES || wait > MAX_RETRY_AFTER) {
        throw new Halt(`could not connect: ${opened.message}`, opened.isOurs ? undefined : wait)
      }
      await pause(Math.max(wait * 1000, backoff(attempt, opened.status === 429 ? 1000 : 250, 8000)), signal)
    }
  }
}

/** Why a request did not give what was asked, fit to be shown and stored. */
export function reasonOf(ending: Ending): string {
  if (ending.type === 'lost' || ending.type === 'silence') return ending.reason
  if (!('reason' in ending)) return 'the relay gave an answer that does not fit the request'
  return ending.reason === '' ? 'the relay closed the request' : `the relay refused: ${plainText(ending.reason, 200)}`
}

/** Whether the connection ended because of one message that was too large, in either direction. */
export function isOversized(ending: Ending): boolean {
  return ending.type === 'lost' && /larger than|\(1009/.test(ending.reason)
}
