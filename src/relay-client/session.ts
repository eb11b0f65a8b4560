import pLimit from 'p-limit'
import { backoff, pause } from '../runtime/clock.js'
import { plainText } from '../runtime/text.js'
import { AUTH_MS, Connector, type ConnectorOptions } from './connector.js'
import { Halt } from './halt.js'
import type { Login } from './login.js'
import { causeOfRefusal, readRefusal } from './refusal.js'
import { type Ending, type Handling, type Request, type Requests, refusalIn } from './requests.js'

const IN_FLIGHT = 4
const MAX_SLOWDOWNS = 9
const MAX_SPACING_MS = 2000
const CHALLENGE_MS = 1000
/** A request that has got nothing for this long may have been dropped, or be held until we log in. */
const STALL_MS = 1500

export interface SessionOptions extends ConnectorOptions {
  /** Log in only when the relay demands it or holds a request. By default a challenge is answered at once. */
  loginOnDemand?: boolean
}

export interface Asking extends Pick<Handling, 'onBreak'> {
  /** For a verb that the relay may simply ignore: wait only this long, and keep the connection afterwards. */
  patienceMs?: number
  /** Called before each try. What it returns takes that try's events, and returns false to stop the page. */
  listen?(): (json: Buffer) => boolean
}

/** A polite conversation with one relay: it logs in, repeats what was dropped and slows down. */
export class Session extends Connector<SessionOptions> {
  /** The quickest answer so far. */
  distanceMs = Number.POSITIVE_INFINITY
  /** Whether the relay has asked who we are, so that another key might be shown other events. */
  wasChallenged = false
  /** Whether it refused or held a request for want of a login. */
  demandsLogin = false
  /** Whether any request has come to a proper end. */
  hasAnswered = false
  private hasLoggedInUnasked = false
  private readonly slots = pLimit(IN_FLIGHT)
  private serial = 0
  private pace = { notBefore: 0, spacingMs: 0, slowdowns: 0, slowedAt: 0 }

  /** Requests that may be under way at once. */
  get width(): number {
    return this.slots.concurrency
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
        if (causeOfRefusal(refusal) === 'rate') this.slowDown(sentAt, refusal)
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
      const { scope, cause, wantsLogin } = readRefusal(refusal)
      const isDemand = wantsLogin || (scope === 'key' && cause !== 'blocked' && isStale())
      // The challenge may follow the refusal.
      if (isDemand) await login.awaitChallenge(CHALLENGE_MS + this.openMs)
      // A challenge that crossed the request means that the answer was one for a stranger.
      const isCrossed = !loginOnDemand && verb !== 'EVENT' && isStale()
      if (requests.isOpen && (isDemand || isWithdrawn || isCrossed)) {
        if (login.count === logins) await login.attempt(isDemand)
        this.noteLogin(login, wantsLogin)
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
      if (!isSilent && ending.type !== 'lost') {
        this.hasAnswered = true
        this.noteProgress()
      }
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
}
