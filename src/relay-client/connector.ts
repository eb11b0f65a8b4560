import type { Dialer } from '../net/dialer.js'
import { DialFailure } from '../net/failure.js'
import { type OpenOptions, RelayConnection } from '../net/relay-connection.js'
import { withOtherSlash } from '../nostr/relay-url.js'
import type { Signer } from '../nostr/signer.js'
import { backoff, pause } from '../runtime/clock.js'
import type { RelayHabits } from './habits.js'
import { Halt } from './halt.js'
import { Login } from './login.js'
import { Requests } from './requests.js'

const DIAL_TRIES = 4
const MAX_RETRY_AFTER = 60
/** Connections in a row over which not one request came to a proper end. */
const MAX_FRUITLESS_CONNECTIONS = 40
export const AUTH_MS = 5000

export interface ConnectorOptions {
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
  /** The longest pause between two dials. Default 15 s. */
  maxBackoffMs?: number
  /** How long a request outlives a NOTICE that may be about it. By default 300 ms and the time to connect. */
  noticeMs?: number
  /** Asked before each dial. */
  mayDial?(): boolean
  /** Told when the server has refused a connection as one too many. */
  onTurnedAway?(url: string): void
  socket?: Pick<OpenOptions, 'maxFrameBytes' | 'budget' | 'compress' | 'pingMs' | 'trace'>
}

/** One connection at a time to one relay, made when it is needed, with back-off. */
export class Connector<Options extends ConnectorOptions> {
  /** How long connecting took, as a measure of the relay's distance. */
  openMs = 0
  /** The present connection, or the last. */
  current?: { requests: Requests; login: Login }
  protected failure?: DialFailure
  private dialling?: Promise<DialFailure | undefined>
  private dialAt = 0
  private failedDials = 0
  private fruitless = 0
  private earlierBytes = 0

  constructor(readonly options: Options) {}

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

  /** Bytes sent and received. */
  get bytes(): number {
    const { received = 0, sent = 0 } = this.current?.requests.connection.traffic ?? {}
    return this.earlierBytes + received + sent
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
      if (opened.status === 429 || opened.status === 503) this.options.onTurnedAway?.(this.options.url)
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
  options: Omit<ConnectorOptions, 'signer'>,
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
