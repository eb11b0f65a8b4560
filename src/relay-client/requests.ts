import type { RelayConnection } from '../net/relay-connection.js'
import { splitEventFrame } from '../nostr/event-head.js'
import type { RelayMessage } from '../nostr/relay-message.js'

const TICK_MS = 50
/** Node would read 2 MB from a fast relay in one go, and every step of a job would wait behind that. */
const BYTES_A_TURN = 2 ** 16
/** A NOTICE names no request. One that has got nothing this long after a complaint is taken to be what was meant. */
const NOTICE_GRACE_MS = 300
const COMPLAINT =
  /error|invalid|unknown|unsupported|not (supp|allow|impl)|unrecogni|limit|slow|bad |block|restrict|auth|too |disabled|could not|cannot|fail|reject/i
const UNKNOWN_VERB = /negentropy|NEG-|unknown (message|command|cmd|type|verb)/i

/** How a request ended. A reason is the relay's raw text where the relay gave one. */
export type Ending =
  | Extract<RelayMessage, { type: 'EOSE' | 'CLOSED' | 'NEG-MSG' | 'NEG-ERR' | 'COUNT' | 'NOTICE' }>
  | { type: 'silence' | 'lost'; reason: string }

export type Request = [verb: 'REQ' | 'COUNT' | 'NEG-OPEN' | 'NEG-MSG', id: string, ...rest: unknown[]]

interface Pending {
  verb: Request[0]
  leftMs: number
  isAnswered: boolean
  complaint?: { reason: string; leftMs: number }
  /** Returns false to end the request. */
  onEvent?(json: Buffer): boolean
  end(ending: Ending): void
}

/** Requests over one connection, each of which ends in exactly one way. */
export class Requests {
  private readonly pending = new Map<string, Pending>()
  private readonly ticker: NodeJS.Timeout
  private holds = 0
  private heardAt = 0
  private bytesThisTurn = 0

  constructor(readonly connection: RelayConnection) {
    connection.onEventFrame = (frame) => this.onEventFrame(frame)
    connection.onMessage = (message) => this.onMessage(message)
    // Time is counted in ticks, so that neither our own back-pressure nor a busy process passes for the relay's silence.
    this.ticker = setInterval(() => this.tick(), TICK_MS)
    connection.closed.then((reason) => {
      clearInterval(this.ticker)
      for (const request of this.pending.values()) request.end({ type: 'lost', reason })
    })
  }

  get isOpen(): boolean {
    return this.connection.closeReason === undefined
  }

  /** Whether the relay has sent anything since `performance.now()` was `time`. */
  hasSpokenSince(time: number): boolean {
    return this.heardAt > time
  }

  exchange(request: Request, timeoutMs: number, onEvent?: Pending['onEvent']): Promise<Ending> {
    const [verb, id] = request
    if (this.connection.closeReason !== undefined) {
      return Promise.resolve({ type: 'lost', reason: this.connection.closeReason })
    }
    return new Promise((resolve) => {
      const end = (ending: Ending): void => {
        this.pending.delete(id)
        if (verb === 'REQ' && ending.type !== 'CLOSED') this.connection.send(['CLOSE', id])
        resolve(ending)
      }
      this.pending.set(id, { verb, leftMs: timeoutMs, isAnswered: false, onEvent, end })
      this.connection.send(request)
    })
  }

  /** Reads nothing more from the socket until `room` settles. */
  hold(room: Promise<unknown>): void {
    const release = (): void => {
      if (--this.holds === 0) this.connection.resume()
    }
    if (this.holds++ === 0) this.connection.pause()
    room.then(release, release)
  }

  get isHeld(): boolean {
    return this.holds > 0
  }

  private onEventFrame(frame: Buffer): void {
    this.bytesThisTurn += frame.length
    if (this.bytesThisTurn >= BYTES_A_TURN) this.giveWay()
    const parts = splitEventFrame(frame)
    const request = parts && this.pending.get(parts.subscription)
    if (!request) return
    this.heardAt = performance.now()
    request.isAnswered = true
    request.complaint = undefined
    if (request.onEvent?.(parts.json) === false) request.end({ type: 'silence', reason: 'the page did not end' })
  }

  /** Not a hold: the clock goes on. */
  private giveWay(): void {
    this.bytesThisTurn = 0
    this.connection.pause()
    setImmediate(() => this.isHeld || this.connection.resume())
  }

  private onMessage(message: RelayMessage): void {
    this.heardAt = performance.now()
    if (message.type === 'NOTICE' && COMPLAINT.test(message.reason)) {
      for (const request of this.pending.values()) {
        if (request.verb !== 'REQ' && UNKNOWN_VERB.test(message.reason)) request.end(message)
        else if (!request.isAnswered) request.complaint ??= { reason: message.reason, leftMs: NOTICE_GRACE_MS }
      }
    }
    if (!('subscription' in message) || message.type === 'EVENT') return
    const request = this.pending.get(message.subscription)
    // Some relays refuse with a NOTICE and then send EOSE, as if there were nothing to find.
    const isExcuse = message.type === 'EOSE' || (message.type === 'CLOSED' && message.reason === '')
    if (isExcuse && request?.complaint) request.end({ type: 'NOTICE', reason: request.complaint.reason })
    else request?.end(message)
  }

  private tick(): void {
    if (this.isHeld) return
    for (const request of this.pending.values()) {
      const { complaint } = request
      request.leftMs -= TICK_MS
      if (complaint) complaint.leftMs -= TICK_MS
      if (complaint && complaint.leftMs < 0) request.end({ type: 'NOTICE', reason: complaint.reason })
      else if (request.leftMs < 0)
        request.end({ type: 'silence', reason: 'the relay did not finish its answer in time' })
    }
  }
}
