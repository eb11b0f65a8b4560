import { once } from 'node:events'
import type { IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import type { NostrEvent } from 'nostr-tools/core'
import { makeAuthEvent } from 'nostr-tools/nip42'
import { type ClientOptions, WebSocket } from 'ws'
import { parseRelayMessage, type RelayMessage } from '../nostr/relay-message.js'
import type { Signer } from '../nostr/signer.js'
import { codeOf, messageOf } from '../runtime/problem.js'
import { abortable, withSignal } from '../runtime/signals.js'
import { plainText } from '../runtime/text.js'
import { type Dialer, type DialOptions, timed } from './dialer.js'
import { type DialFailure, failureOf, httpFailure } from './failure.js'
import { inflateInPlace } from './inflate.js'

const MAX_UNSENT_BYTES = 16 * 2 ** 20
/** Events compress to about a half. One message of any ratio is bounded by `maxFrameBytes`. */
const MAX_INFLATION = { ratio: 50, slack: 16 * 2 ** 20 }
const TOO_LARGE = ['WS_ERR_UNSUPPORTED_MESSAGE_LENGTH', 'ERR_BUFFER_TOO_LARGE']
const EVENT_FRAME = /^\s*\[\s*"EVENT"/
const EVENT_START = Buffer.from('["EVENT"')

export interface OpenOptions extends DialOptions {
  /** For opening. Neither it nor `signal` has any hold on the open connection. */
  timeoutMs: number
  /** A larger message closes the connection. Default 2 MiB. */
  maxFrameBytes?: number
  /** For a short exchange: the connection is dropped after this many messages or bytes in all. Default none. */
  budget?: { messages: number; bytes: number }
  /** Offer permessage-deflate. Default false. */
  compress?: boolean
  /** A relay is pinged after this much silence, and given up after as much again. Default 30 s. */
  pingMs?: number
}

export interface Wait {
  timeoutMs?: number
  signal?: AbortSignal
}

/** `accepted` is null when no OK came. `reason` is then ours, and otherwise the relay's own raw text. */
export interface Acknowledgement {
  accepted: boolean | null
  reason: string
}

function upgradeFailure({ statusCode: status = 0, headers }: IncomingMessage): DialFailure {
  const detail =
    status >= 300 && status < 400
      ? `it redirects to ${headers.location}, and clients do not follow that`
      : status < 300
        ? 'a web page answers there, not a relay'
        : status === 429
          ? 'the relay is limiting our connections'
          : status >= 500
            ? 'the server, or the relay behind its proxy, is failing'
            : 'the server refused the WebSocket upgrade'
  return httpFailure(status, headers['retry-after'], detail)
}

/** One WebSocket to one relay. It never reconnects and invents no message: callers see what the relay did. */
export class RelayConnection {
  /** Gets every message that can be parsed. */
  onMessage?: (message: RelayMessage) => void
  /** When set, EVENT frames come here unparsed, in order with the rest, and not to `onMessage`. */
  onEventFrame?: (frame: Buffer) => void
  /** The latest NIP-42 challenge and NOTICE, which often come before anyone listens. */
  challenge?: string
  notice?: string
  /** Set once the connection has ended. */
  closeReason?: string
  /** It ended because its messages inflated beyond measure. */
  isInflating = false
  /** Resolves to `closeReason`. */
  readonly closed: Promise<string>

  private readonly waiters = new Set<(message?: RelayMessage) => void>()
  private watchdog?: NodeJS.Timeout
  private inflatedBytes = 0
  private announceClosed!: (reason: string) => void

  static open(dialer: Dialer, url: string, options: OpenOptions): Promise<RelayConnection | DialFailure> {
    const { timeoutMs, maxFrameBytes = 2 * 2 ** 20, compress = false, pingMs = 30_000 } = options
    return withSignal({ parents: [options.signal], timeoutMs }, async (signal) => {
      let socket: Socket | undefined
      try {
        socket = await dialer.dial(new URL(url), { ...options, signal })
        const ws = new WebSocket(url, {
          createConnection: () => socket,
          headers: { 'User-Agent': dialer.userAgent },
          maxPayload: maxFrameBytes,
          // What we send is small, or else lists of numbers, which the fastest level shrinks as well as any.
          perMessageDeflate: compress && { zlibDeflateOptions: { level: 1, memLevel: 5 } },
          // One event with broken UTF-8 should fail its own id check, not end the connection.
          skipUTF8Validation: true,
          closeTimeout: 1000,
        } as ClientOptions)
        const connection = new RelayConnection(url, ws, socket, maxFrameBytes, options.budget)
        ws.on('unexpected-response', (_, response) => ws.emit('error', upgradeFailure(response)))
        await timed(options.trace, once(ws, 'open', { signal }))
        connection.watch(pingMs)
        return connection
      } catch (error) {
        socket?.destroy()
        return failureOf(error, 'protocol', signal)
      }
    })
  }

  private constructor(
    readonly url: string,
    private readonly ws: WebSocket,
    private readonly socket: Socket,
    maxFrameBytes: number,
    budget: OpenOptions['budget'],
  ) {
    this.closed = new Promise((resolve) => {
      this.announceClosed = resolve
    })
    if (budget) {
      let messages = 0
      const spend = (): void => {
        if (++messages > budget.messages || socket.bytesRead > budget.bytes)
          this.drop('the relay floods the connection')
      }
      ws.on('message', spend).on('ping', spend).on('pong', spend)
    }
    ws.on('open', () => inflateInPlace(ws, maxFrameBytes))
    ws.on('message', (frame: Buffer) => this.receive(frame))
    ws.on('close', (code, text) => this.end(`the relay closed the connection (${`${code} ${text}`.trim()})`))
    ws.on('error', (error) => {
      const isTooLarge = TOO_LARGE.includes(codeOf(error) ?? '')
      this.drop(isTooLarge ? `the relay sent a message larger than ${maxFrameBytes} bytes` : messageOf(error))
    })
  }

  /** Bytes on the wire so far, after TLS. */
  get traffic(): { received: number; sent: number } {
    return { received: this.socket.bytesRead, sent: this.socket.bytesWritten }
  }

  /** Does nothing once the connection has ended. */
  send(message: unknown[]): void {
    if (this.ws.bufferedAmount > MAX_UNSENT_BYTES) this.drop('the relay does not read what we send')
    if (this.closeReason === undefined) this.ws.send(JSON.stringify(message))
  }

  /** The first thing that `pick` makes of a coming message; undefined after a time-out, an abort or the end. */
  waitFor<T>(pick: (message: RelayMessage) => T | undefined, { timeoutMs, signal }: Wait): Promise<T | undefined> {
    if (this.closeReason !== undefined || signal?.aborted) return Promise.resolve(undefined)
    return new Promise((resolve) => {
      const giveUp = (): void => waiter()
      const waiter = (message?: RelayMessage): void => {
        const picked = message && pick(message)
        if (message && picked === undefined) return
        clearTimeout(timer)
        signal?.removeEventListener('abort', giveUp)
        this.waiters.delete(waiter)
        resolve(picked)
      }
      const timer = timeoutMs === undefined ? undefined : setTimeout(giveUp, timeoutMs)
      signal?.addEventListener('abort', giveUp)
      this.waiters.add(waiter)
    })
  }

  /** Sends an event and waits for its OK. Several may be under way at once. */
  publish(event: NostrEvent, wait: Wait): Promise<Acknowledgement> {
    return this.submit('EVENT', event, wait)
  }

  /** Answers the relay's NIP-42 challenge, waiting for one if none has come yet. Never rejects. */
  authenticate(signer: Pick<Signer, 'sign'>, wait: Wait, url = this.url): Promise<Acknowledgement> {
    return withSignal({ parents: [wait.signal], timeoutMs: wait.timeoutMs }, async (signal) => {
      const challenge =
        this.challenge ??
        (await this.waitFor((message) => (message.type === 'AUTH' ? message.challenge : undefined), { signal }))
      if (challenge === undefined) return { accepted: null, reason: this.closeReason ?? 'the relay sent no challenge' }
      return abortable(signer.sign(makeAuthEvent(url, challenge)), signal).then(
        (event) => this.submit('AUTH', event, { signal }),
        (error) => ({ accepted: null, reason: `could not sign the AUTH event: ${messageOf(error)}` }),
      )
    })
  }

  /** Stops reading, so that TCP holds the relay back. Frames that were already read still arrive. */
  pause(): void {
    this.ws.pause()
  }

  resume(): void {
    this.ws.resume()
  }

  close(): void {
    this.end('we closed the connection')
    this.ws.resume()
    this.ws.close(1000)
  }

  private async submit(type: 'EVENT' | 'AUTH', event: NostrEvent, wait: Wait): Promise<Acknowledgement> {
    this.send([type, event])
    const ok = await this.waitFor(
      (message) => (message.type === 'OK' && message.id === event.id ? message : undefined),
      wait,
    )
    if (!ok) return { accepted: null, reason: this.closeReason ?? 'the relay sent no OK in time' }
    return { accepted: ok.accepted, reason: ok.reason }
  }

  private receive(frame: Buffer): void {
    if (this.closeReason !== undefined) return
    this.inflatedBytes += frame.length
    this.isInflating = this.inflatedBytes > MAX_INFLATION.slack + MAX_INFLATION.ratio * this.socket.bytesRead
    if (this.isInflating) return void this.drop('the relay sends messages that inflate beyond measure')
    if (this.onEventFrame) {
      const isEvent =
        EVENT_START.every((byte, index) => frame[index] === byte) || EVENT_FRAME.test(frame.toString('latin1', 0, 64))
      if (isEvent) return void this.onEventFrame(frame)
    }
    const message = parseRelayMessage(frame.toString())
    if (!message) return
    if (message.type === 'EVENT' && this.onEventFrame) return void this.onEventFrame(frame)
    if (message.type === 'AUTH') this.challenge = message.challenge
    if (message.type === 'NOTICE') this.notice = message.reason
    this.onMessage?.(message)
    for (const waiter of this.waiters) waiter(message)
  }

  /** A half-open socket gives no error, ever: only silence after a ping shows it. */
  private watch(pingMs: number): void {
    if (this.closeReason !== undefined) return
    let heard = this.socket.bytesRead
    let isPinged = false
    this.watchdog = setInterval(() => {
      const isSilent = this.socket.bytesRead === heard && !this.ws.isPaused
      heard = this.socket.bytesRead
      if (isSilent && isPinged) this.drop('the relay stopped answering pings')
      else if (isSilent) this.ws.ping()
      isPinged = isSilent
    }, pingMs).unref()
  }

  private drop(reason: string): void {
    this.end(reason)
    this.socket.destroy()
  }

  private end(reason: string): void {
    if (this.closeReason !== undefined) return
    this.closeReason = plainText(reason)
    clearInterval(this.watchdog)
    for (const waiter of this.waiters) waiter()
    this.announceClosed(this.closeReason)
  }
}
