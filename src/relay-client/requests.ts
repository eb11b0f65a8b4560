import type { RelayConnection } from '../net/relay-connection.js'
import type { NostrEvent } from '../nostr/event.js'
import { splitEventFrame } from '../nostr/event-head.js'
import type { RelayMessage } from '../nostr/relay-message.js'
import { plainText } from '../runtime/text.js'

const TICK_MS = 50
/** Node would read 2 MB from a fast relay in one go, and every step of a job would wait behind that. */
const BYTES_A_TICK = 2 ** 16
const COMPLAINT =
  /error|invalid|unknown|unsupported|not (supp|allow|impl)|unrecogni|limit|slow|bad |block|restrict|auth|too |disabled|could not|cannot|fail|reject|pow:|payment-/i
const UNKNOWN_VERB = /negentropy|NEG-|unknown (message|command|cmd|type|verb)/i

/** How a request ended. A reason is the relay's raw text where the relay gave one. `withdrawn` is our own doing. */
export type Ending =
  Exclude<RelayMessage, { type: 'EVENT' | 'AUTH' }> | { type: 'silence' | 'lost' | 'withdrawn'; reason: string }

export type Request =
  [verb: 'REQ' | 'COUNT' | 'NEG-OPEN' | 'NEG-MSG', id: string, ...rest: unknown[]] | [verb: 'EVENT', event: NostrEvent]

export interface Handling {
  timeoutMs: number
  /** Returns false to end the request. */
  onEvent?(json: Buffer): boolean
  /** Asked again and again while the relay has sent nothing for it. True withdraws it. */
  isStalled?(waitedMs: number): boolean
  /** Keeps a REQ open after its EOSE. Called when the relay ends it, and when a challenge shows that it may be deaf. */
  onBreak?(): void
}

interface Pending extends Handling {
  verb: Request[0]
  waitedMs: number
  isAnswered: boolean
  complaint?: { reason: string; leftMs: number }
  ended: Promise<Ending>
  end(ending: Ending): void
}

/** Requests over one connection, each of which ends in exactly one way. */
export class Requests {
  /** When the relay last answered any; 0 if it never has. */
  heardAt = 0
  private readonly pending = new Map<string, Pending>()
  private readonly live = new Map<string, Handling>()
  private ticker?: NodeJS.Timeout
  private holds = 0
  private bytesThisTick = 0

  /** A NOTICE names no request. One that has got nothing `noticeMs` after a complaint is taken to be what was meant. */
  constructor(
    readonly connection: RelayConnection,
    private readonly noticeMs: number,
  ) {
    connection.onEventFrame = (frame) => this.onEventFrame(frame)
    connection.onMessage = (message) => this.onMessage(message)
    connection.closed.then((reason) => {
      for (const request of this.pending.values()) request.end({ type: 'lost', reason })
      for (const { onBreak } of this.live.values()) onBreak?.()
    })
  }

  get isOpen(): boolean {
    return this.connection.closeReason === undefined
  }

  get isHeld(): boolean {
    return this.holds > 0
  }

  send(request: Request, handling: Handling): Promise<Ending> {
    const [verb, subject] = request
    const id = typeof subject === 'string' ? subject : subject.id
    const { closeReason } = this.connection
    if (closeReason !== undefined) return Promise.resolve({ type: 'lost', reason: closeReason })
    const twin = this.pending.get(id)
    if (twin) return twin.ended
    let resolve: (ending: Ending) => void
    const ended = new Promise<Ending>((settle) => {
      resolve = settle
    })
    const end = (ending: Ending): void => {
      this.pending.delete(id)
      if (ending.type === 'EOSE' && handling.onBreak) this.live.set(id, handling)
      else if (verb === 'REQ' && ending.type !== 'CLOSED') this.connection.send(['CLOSE', id])
      resolve(ending)
    }
    this.pending.set(id, { ...handling, verb, waitedMs: 0, isAnswered: false, ended, end })
    // Time is counted in ticks, so that neither our own back-pressure nor a busy process passes for the relay's silence.
    this.ticker ??= setInterval(() => this.tick(), TICK_MS)
    this.connection.send(request)
    return ended
  }

  isLive(id: string): boolean {
    return this.live.has(id)
  }

  /** Ends a REQ that was kept open. */
  unsubscribe(id: string): void {
    if (this.live.delete(id)) this.connection.send(['CLOSE', id])
  }

  /** Reads nothing more from the socket until `room` settles. */
  hold(room: Promise<unknown>): void {
    const release = (): void => {
      if (--this.holds === 0) this.connection.resume()
    }
    if (this.holds++ === 0) this.connection.pause()
    room.then(release, release)
  }

  private onEventFrame(frame: Buffer): void {
    this.bytesThisTick += frame.length
    if (this.bytesThisTick >= BYTES_A_TICK) this.giveWay()
    const parts = splitEventFrame(frame)
    if (!parts) return
    const request = this.pending.get(parts.subscription)
    if (!request) return void this.live.get(parts.subscription)?.onEvent?.(parts.json)
    this.heardAt = performance.now()
    request.isAnswered = true
    request.complaint = undefined
    if (request.onEvent?.(parts.json) === false) request.end({ type: 'withdrawn', reason: 'the page did not end' })
  }

  /** Not a hold: the clock goes on. */
  private giveWay(): void {
    this.bytesThisTick = 0
    this.connection.pause()
    setImmediate(() => this.isHeld || this.connection.resume())
  }

  private onMessage(message: RelayMessage): void {
    if (message.type === 'AUTH') for (const { onBreak } of this.live.values()) onBreak?.()
    if (message.type === 'AUTH' || message.type === 'EVENT') return
    if (message.type === 'NOTICE') return void this.onNotice(message)
    const id = message.type === 'OK' ? message.id : message.subscription
    const request = this.pending.get(id)
    if (request) this.heardAt = performance.now()
    if (message.type === 'CLOSED') {
      this.live.get(id)?.onBreak?.()
      this.live.delete(id)
    }
    // Some relays refuse with a NOTICE and then send EOSE, as if there were nothing to find.
    const isExcuse = message.type === 'EOSE' || (message.type === 'CLOSED' && message.reason === '')
    if (isExcuse && request?.complaint) request.end({ type: 'NOTICE', reason: request.complaint.reason })
    else request?.end(message)
  }

  private onNotice(notice: Extract<RelayMessage, { type: 'NOTICE' }>): void {
    if (!COMPLAINT.test(notice.reason)) return
    this.heardAt = performance.now()
    const isAboutVerb = UNKNOWN_VERB.test(notice.reason)
    const rare = [...this.pending.values()].filter(({ verb }) => isAboutVerb && verb !== 'REQ' && verb !== 'EVENT')
    for (const request of rare) request.end(notice)
    for (const request of rare.length > 0 ? [] : this.pending.values()) {
      if (!request.isAnswered) request.complaint ??= { reason: notice.reason, leftMs: this.noticeMs }
    }
  }

  private tick(): void {
    if (this.pending.size === 0) this.ticker = void clearInterval(this.ticker)
    if (this.isHeld) return
    for (const request of this.pending.values()) {
      const { complaint } = request
      request.waitedMs += TICK_MS
      if (complaint) complaint.leftMs -= TICK_MS
      if (complaint && complaint.leftMs < 0) request.end({ type: 'NOTICE', reason: complaint.reason })
      else if (request.waitedMs > request.timeoutMs)
        request.end({ type: 'silence', reason: 'the relay did not finish its answer in time' })
      else if (!request.isAnswered && !complaint && request.isStalled?.(request.waitedMs))
        request.end({ type: 'withdrawn', reason: 'the relay did not answer' })
    }
  }
}

/** The relay's own raw words, if it refused. */
export function refusalIn(ending: Ending): string | undefined {
  if (ending.type === 'OK') return ending.accepted ? undefined : ending.reason
  return ending.type === 'CLOSED' || ending.type === 'NEG-ERR' || ending.type === 'NOTICE' ? ending.reason : undefined
}

/** Why a request did not give what was asked, fit to be shown and stored. */
export function reasonOf(ending: Ending): string {
  const refusal = refusalIn(ending)
  if (refusal === undefined)
    return 'reason' in ending ? ending.reason : 'the relay gave an answer that does not fit the request'
  return refusal === '' ? 'the relay closed the request' : `the relay refused: ${plainText(refusal, 200)}`
}

/** Whether the connection ended because of one message that was too large, in either direction. */
export function isOversized(ending: Ending): boolean {
  return ending.type === 'lost' && /larger than|\(1009/.test(ending.reason)
}
