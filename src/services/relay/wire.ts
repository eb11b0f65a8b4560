import type { Duplex } from 'node:stream'
import type { WebSocket } from 'ws'
import type { Party } from '../../shares/limit.js'
import type { Holding, Memory } from '../../shares/memory.js'
import { textFrames } from './frames.js'
import { LIMITS } from './limits.js'

/** What a small message costs while it waits, besides its text. */
const FRAME_BYTES = 200
/** No event is this short, and other messages gain less than the trip to zlib's thread costs. */
const COMPRESS_FROM = 300

/** One client's socket. A client that does not read is dropped, and holds a bounded amount until then. */
export class Wire {
  private readonly held: Holding
  private onDrained?: () => void
  private readonly holds = new Set<string>()
  private quietChecks = 0
  /** The messages of a `sendTogether` that is under way. */
  private together?: string[]

  constructor(
    private readonly ws: WebSocket,
    private readonly socket: Duplex,
    /** For the unsent output of all connections. */
    memory: Memory,
    party: Party,
    private readonly onDrop: (cause: 'slow-reader' | 'silent') => void,
  ) {
    this.held = memory.holding(party, () => this.drop('slow-reader'))
    ws.on('ping', (data) => this.write(data.length, (sent) => ws.pong(data, false, sent)))
    ws.on('pong', () => this.showsLife())
    ws.on('message', () => this.showsLife())
  }

  send(message: unknown[]): void {
    this.sendText(JSON.stringify(message))
  }

  sendEvent(subscription: string, json: string): void {
    this.sendText(`["EVENT",${JSON.stringify(subscription)},${json}]`)
  }

  /**
   * Sends what `work` sends, and resolves when it has left or the socket is gone. Without compression the messages are
   * framed here and written at once, at a fraction of what `ws` takes for each. It then queues nothing, so the order holds.
   */
  sendTogether(work: () => void): Promise<void> {
    const messages: string[] = []
    this.together = this.ws.extensions === '' ? messages : undefined
    try {
      work()
    } finally {
      this.together = undefined
    }
    const frames = textFrames(messages)
    if (frames.length > 0) this.write(frames.length, (sent) => this.socket.write(frames, sent))
    return this.drained()
  }

  /** Whether what can wait had better do so. */
  get isBackedUp(): boolean {
    return this.unsent > 2 * LIMITS.pieceBytes
  }

  /** For one caller at a time. */
  drained(): Promise<void> {
    if (this.unsent === 0) return Promise.resolve()
    return new Promise((resolve) => {
      this.onDrained = resolve
    })
  }

  /** Nothing is read while any cause holds. */
  hold(cause: string, holds: boolean): void {
    if (holds) this.holds.add(cause)
    else this.holds.delete(cause)
    if (this.holds.size > 0) this.ws.pause()
    else if (this.ws.isPaused) this.ws.resume()
  }

  /** Call it every `LIMITS.pingMs`. */
  check(): void {
    // A pong waits behind what is unread, so only a client that takes what we send can answer in time.
    if (this.holds.size > 0) this.showsLife()
    if (++this.quietChecks > 2) this.drop('silent')
    else if (this.quietChecks > 1) this.ws.ping()
  }

  private get unsent(): number {
    return this.held.bytes
  }

  private showsLife(): void {
    if (this.unsent < LIMITS.unsentBytes.assured) this.quietChecks = 0
  }

  private sendText(text: string): void {
    if (this.together) this.together.push(text)
    else this.write(text.length, (sent) => this.ws.send(text, { compress: text.length >= COMPRESS_FROM }, sent))
  }

  private write(length: number, send: (sent: () => void) => void): void {
    if (this.ws.readyState !== this.ws.OPEN) return
    const { assured, perConnection } = LIMITS.unsentBytes
    const bytes = length + FRAME_BYTES
    const wasBackedUp = this.unsent >= assured
    if (this.unsent > perConnection || !this.held.grow(bytes)) {
      this.drop('slow-reader')
      return
    }
    send(() => {
      this.held.shrink(bytes)
      if (wasBackedUp) this.quietChecks = 0
      if (this.unsent === 0) this.onDrained?.()
    })
  }

  private drop(cause: 'slow-reader' | 'silent'): void {
    this.onDrop(cause)
    this.ws.terminate()
    this.held.shrink()
    this.onDrained?.()
  }
}
