import pLimit from 'p-limit'
import type { Dialer } from '../net/dialer.js'
import { DialFailure } from '../net/failure.js'
import { type OpenOptions, RelayConnection } from '../net/relay-connection.js'
import { refusalPrefix } from '../nostr/relay-message.js'
import { withOtherSlash } from '../nostr/relay-url.js'
import type { Signer } from '../nostr/signer.js'
import { backoff, pause } from '../runtime/clock.js'
import { plainText } from '../runtime/text.js'
import type { RelayHabits } from './habits.js'
import { Halt } from './halt.js'
import { Login } from './login.js'
import { asksForLogin, asksToSlowDown } from './refusal.js'
import { type Ending, type Handling, type Request, Requests, refusalIn } from './requests.js'

const IN_FLIGHT = 4
const DIAL_TRIES = 4
const MAX_RETRY_AFTER = 60
/** Connections in a row over which not one request came to a proper end. */
const MAX_FRUITLESS_CONNECTIONS = 40
const MAX_SLOWDOWNS = 9
const MAX_SPACING_MS = 2000
const AUTH_MS = 5000
const CHALLENGE_MS = 1000
/** A request that has got nothing for this long may have been dropped, or be held until we log in. */
const STALL_MS = 1500

export interface SessionOptions {
  url: string
  /** True only for an address that the operator wrote. */
  trusted: boolean
  /** No other spelling is dialled. */
  isExact: boolean
  dialer: Dialer
  habits: RelayHabits
  signer: Pick<Signer, 'sign'>
  /** For opening, and for each request. */
  timeoutMs: number
  /** Ends the session; calls then throw its reason. */
  signal: AbortSignal
  /** Log in only when the relay demands it or holds a request. By default a challenge is answered at once. */
  loginOnDemand?: boolean
  /** The longest pause between two dials. Default 15 s. */
  maxBackoffMs?: number
  /** How long a request outlives a NOTICE that may be about it. By default 300 ms and the time to connect. */
  noticeMs?: number
  /** Asked before each dial. */
  mayDial?(): boolean
  socket?: Pick<OpenOptions, 'maxFrameBytes' | 'budget' | 'compress' | 'pingMs' | 'trace'>
}

export interface Asking extends Pick<Handling, 'onBreak'> {
  /** For a verb that the relay may simply ignore: wait only this long, and keep the connection afterwards. */
  patienceMs?: number
  /** Called before each try. What it returns takes that try's events, and returns false to stop the page. */
  listen?(): (json: Buffer) => boolean
}

/** A polite conversation with one relay over one connection at a time: it reconnects, logs in and slows down. */
export class Session {
  /** How long connecting took, and the quickest answer so far: measures of the relay's distance. */
  openMs = 0
  distanceMs = Number.POSITIVE_INFINITY
  /** Whether the relay has asked who we are, so that another key might be shown other events. */
  wasChallenged = false
  /** Whether it refused or held a request for want of a login. */
  demandsLogin = false
  /** Whether any request has come to a proper end. */
  hasAnswered = false
  /** The present connection, or the last. */
  current?: { requests: Requests; login: Login }
  private dialling?: Promise<DialFailure | undefined>
  private failure?: DialFailure
  private dialAt = 0
  private failedDials = 0
  private fruitless = 0
  private hasLoggedInUnasked = false
  private readonly slots = pLimit(IN_FLIGHT)
  private earlierBytes = 0
  private serial = 0
  private pace = { notBefore: 0, spacingMs: 0, slowdowns: 0, slowedAt: 0 }

  constructor(readonly options: SessionOptions) {}

  get isOpen(): boolean {
    return this.current?.requests.isOpen ?? false
  }

  /** The spelling under which it last opened. */
  get dialled(): string {
    return this.current?.requests.connection.url ?? this.options.url
  }

  get isDialling(): boolean {
    return this.dialling !== undefined
  }

  /** Until it may dial again. */
  get waitMs(): number {
    return this.isOpen ? 0 : Math.max(0, this.dialAt - performance.now())
  }

  /** Requests that may be under way at once. */
  get width(): number {
    return this.slots.concurrency
  }

  /** Bytes sent and received. */
  get bytes(): number {
    const { received = 0, sent = 0 } = this.current?.requests.connection.traffic ?? {}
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
    if (this.current && !this.current.requests.isHeld) this.current.requests.hold(room())
  }

  /** Sends a message that has no answer. */
  tell(message: unknown[]): void {
    this.current?.requests.connection.send(message)
  }

  /** Hangs up. A later request dials again. */
  close(): void {
    this.current?.requests.connection.close()
  }

  /** A page that broke off but brought new events shows that reconnecting is worth it. */
  noteProgress(): void {
    this.fruitless = 0
  }

  /** Dials once, unless it is connected or backing off, and resolves to why there is no connection. */
  async open(): Promise<DialFailure | undefined> {
    if (this.isOpen) return undefined
    if (!this.dialling && this.waitMs > 0) return this.failure
    this.dialling ??= this.dial().finally(() => {
      this.dialling = undefined
    })
    return this.dialling
  }

  /** As `open`, but it waits out back-offs and tries again where that is worth it. Throws a Halt in the end. */
  async connect(): Promise<void> {
    const { signal } = this.options
    for (let tries = 1; !this.isOpen; tries++) {
      if (this.fruitless >= MAX_FRUITLESS_CONNECTIONS) {
        this.fruitless--
        throw new Halt(`the connection keeps breaking: ${this.current?.requests.connection.closeReason}`, 0)
      }
      while (this.waitMs > 0 && !signal.aborted) await pause(this.waitMs + 1, signal)
      signal.throwIfAborted()
      const failure = await this.open()
      signal.throwIfAborted()
      if (!failure) break
      const { status, isOurs, retryAfter = 0, message } = failure
      const isWorthWaiting = status === 429 || (this.current !== undefined && !isOurs)
      if (!isWorthWaiting || tries >= DIAL_TRIES || retryAfter > MAX_RETRY_AFTER)
        throw new Halt(`could not connect: ${message}`, isOurs ? undefined : retryAfter)
    }
  }

  /** Connects, sends the request when its turn comes, again after a rate limit, and says how it ended. */
  ask(request: () => Request, asking: Asking = {}): Promise<Ending> {
    const { signal } = this.options
    return this.slots(async () => {
      for (;;) {
        while (performance.now() < this.pace.notBefore && !signal.aborted) {
          await pause(this.pace.notBefore - performance.now(), signal)
        }
        const sentAt = performance.now()
        this.pace.notBefore = sentAt + this.pace.spacingMs
        await this.connect()
        const ending = await this.once(request, asking)
        signal.throwIfAborted()
        const refusal = refusalIn(ending) ?? ''
        if (asksToSlowDown(refusal)) this.slowDown(sentAt, refusal)
        else {
          if (sentAt > this.pace.slowedAt) this.pace.slowdowns = 0
          return ending
        }
      }
    })
  }

  /**
   * One request on the present connection. It is sent again only after a login, or if the relay seems to have dropped
   * it; `ms` is the time that the last sending took.
   */
  async once(request: () => Request, { patienceMs, listen, onBreak }: Asking = {}): Promise<Ending & { ms: number }> {
    if (!this.current) return { type: 'lost', reason: this.failure?.message ?? 'not connected', ms: 0 }
    const { requests, login } = this.current
    const { loginOnDemand, timeoutMs } = this.options
    const stallMs = STALL_MS + 3 * this.openMs
    for (let drops = 0, wasHeld = false, leftMs = Math.min(patienceMs ?? timeoutMs, timeoutMs); ; ) {
      if (!loginOnDemand) await this.logInFirst(login, requests)
      const logins = login.count
      const message = request()
      const [verb] = message
      const isStale = (): boolean => verb !== 'NEG-MSG' && (login.isOffered || login.count > logins)
      // nostream drops the first frames of a connection while it is starting. A write is not repeated on a guess.
      const mayBeDropped = (): boolean => !requests.heardAt && drops < 2 && verb !== 'EVENT'
      const isStalled = (waitedMs: number): boolean =>
        isStale() ? !loginOnDemand || waitedMs > stallMs : mayBeDropped() && waitedMs > stallMs * 3 ** drops
      const askedAt = performance.now()
      let isAnswered = false
      const take = listen?.()
      const onEvent = (json: Buffer): boolean => {
        if (!isAnswered) this.distanceMs = Math.min(this.distanceMs, performance.now() - askedAt)
        isAnswered = true
        return take?.(json) ?? true
      }
      const ending = await requests.send(message, { timeoutMs: leftMs, onEvent, isStalled, onBreak })
      const ms = performance.now() - askedAt

      const refusal = refusalIn(ending) ?? ''
      const isWithdrawn = ending.type === 'withdrawn' && !isAnswered
      if (isWithdrawn && mayBeDropped() && (!isStale() || (loginOnDemand && drops === 0))) {
        leftMs -= stallMs * 3 ** drops++
        continue
      }
      const isDemand = asksForLogin(refusal) || (refusalPrefix(refusal) === 'restricted' && isStale())
      // The challenge may follow the refusal.
      if (isDemand) await login.awaitChallenge(CHALLENGE_MS + this.openMs)
      // A challenge that crossed the request means that the answer was one for a stranger.
      const isCrossed = !loginOnDemand && verb !== 'EVENT' && isStale()
      if (requests.isOpen && (isDemand || isWithdrawn || isCrossed)) {
        if (login.count === logins) await login.attempt(isDemand)
        this.noteLogin(login, asksForLogin(refusal))
        wasHeld ||= isWithdrawn
        if (login.count > logins && (login.accepted !== false || !isDemand)) {
          if (ending.type === 'EOSE') requests.unsubscribe(ending.subscription)
          continue
        }
      }
      const isSilent = ending.type === 'silence'
      // A relay that is only slow is as slow after the login.
      if (wasHeld && loginOnDemand && !isSilent && ms < stallMs / 2) this.demandsLogin = true
      // The socket may be half open. Some relays never answer a write, which is for the writer to find out.
      if (isSilent && !patienceMs && verb !== 'EVENT' && requests.heardAt < askedAt) requests.connection.close()
      if (!isSilent && ending.type !== 'lost') [this.fruitless, this.hasAnswered] = [0, true]
      return { ...ending, ms }
    }
  }

  /** A relay that took a login without demanding one is asked nothing before the next login. */
  private async logInFirst(login: Login, requests: Requests): Promise<void> {
    const { habits, timeoutMs } = this.options
    const isOwed = this.hasLoggedInUnasked && login.count === 0
    if (isOwed || (login.count === 0 && !requests.heardAt && habits.get('silentLogin'))) {
      await login.awaitChallenge(Math.min((isOwed ? AUTH_MS : CHALLENGE_MS) + this.openMs, timeoutMs))
      if (requests.isOpen && requests.connection.challenge === undefined) habits.set('silentLogin', undefined)
    }
    if (login.isOffered) await login.attempt()
    if (isOwed && !login.accepted && requests.isOpen) {
      this.hasLoggedInUnasked = false
      throw new Halt(`could not log in again: ${login.failure ?? 'the relay sent no challenge'}`, 0)
    }
    this.noteLogin(login, false)
  }

  private noteLogin(login: Login, isDemanded: boolean): void {
    this.demandsLogin ||= isDemanded
    if (login.count === 0) return
    this.wasChallenged = true
    if (this.options.loginOnDemand) return
    this.hasLoggedInUnasked = !this.demandsLogin && (this.hasLoggedInUnasked || login.accepted === true)
    if (login.accepted) this.options.habits.set('silentLogin', this.hasLoggedInUnasked || undefined)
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

  private async dial(): Promise<DialFailure | undefined> {
    const { signal, signer, habits, timeoutMs, maxBackoffMs = 15_000, noticeMs, mayDial } = this.options
    const isAllowed = mayDial?.() ?? true
    await habits.ready()
    const startedAt = performance.now()
    const opened = isAllowed
      ? await dialEitherSpelling(this.options)
      : new DialFailure('local', 'too many connections to other relays are open')
    if (opened instanceof DialFailure) {
      const waitMs = backoff(this.failedDials++, opened.status === 429 ? 1000 : 250, Math.max(8000, maxBackoffMs))
      this.dialAt = performance.now() + Math.max(waitMs, Math.min(opened.retryAfter ?? 0, 600) * 1000)
      this.failure = opened
      return opened
    }
    this.earlierBytes = this.bytes
    this.openMs = performance.now() - startedAt
    this.failedDials = 0
    this.fruitless++
    this.current = {
      requests: new Requests(opened, noticeMs ?? 300 + this.openMs),
      login: new Login(opened, { signer, habits, timeoutMs: Math.min(AUTH_MS + this.openMs, timeoutMs) }),
    }
    const close = (): void => opened.close()
    if (signal.aborted) close()
    signal.addEventListener('abort', close)
    void opened.closed.then((reason) => {
      signal.removeEventListener('abort', close)
      if (opened.isInflating) habits.set('noCompression', true)
      // A relay that hangs up at once, or after every answer, must not be dialled in a tight loop.
      this.dialAt = performance.now() + backoff(this.fruitless, 25, maxBackoffMs)
      this.failure = new DialFailure('protocol', reason)
    })
    return undefined
  }
}

/** A proxy may serve `/nostr/` and not `/nostr`, or the reverse. It is one relay all the same. */
export async function dialEitherSpelling(
  options: Omit<SessionOptions, 'signer'>,
): Promise<RelayConnection | DialFailure> {
  const { url, isExact, dialer, habits, trusted, timeoutMs, signal, socket } = options
  const compress = socket?.compress && !habits.get('noCompression')
  const dial = (spelling: string): Promise<RelayConnection | DialFailure> =>
    RelayConnection.open(dialer, spelling, { ...socket, compress, trusted, timeoutMs, signal })
  if (isExact || new URL(url).pathname === '/') return dial(url)
  const [first, second] = habits.get('otherSlash') ? [withOtherSlash(url), url] : [url, withOtherSlash(url)]
  let opened = await dial(first)
  if (opened instanceof DialFailure && opened.isDefinite && opened.status !== 401 && opened.status !== 402) {
    const other = await dial(second)
    if (!(other instanceof DialFailure)) opened = other
  }
  if (!(opened instanceof DialFailure)) habits.set('otherSlash', opened.url !== url || undefined)
  return opened
}
