import { setImmediate as nextTurn } from 'node:timers/promises'
import type { NostrEvent } from '../nostr/event.js'

/** About 10 ms of signature checks with the native verifier. */
const BATCH = 200
const MAX_WAITING = 500
const MAX_WAITING_CHARACTERS = 8_000_000

/** Events between a socket and the database. When too many wait, the socket is paused and TCP holds the relay back. */
export class Backlog {
  private waiting: NostrEvent[] = []
  private characters = 0
  private draining?: Promise<void>

  constructor(
    private readonly socket: { pause(): void; resume(): void },
    private readonly take: (events: NostrEvent[]) => Promise<void>,
  ) {}

  add(event: NostrEvent, characters: number): void {
    this.waiting.push(event)
    this.characters += characters
    if (this.waiting.length >= MAX_WAITING || this.characters >= MAX_WAITING_CHARACTERS) this.socket.pause()
    this.draining ??= this.drain()
  }

  /** Resolves once all that was added before the call has been taken, and possibly more. */
  async flushed(): Promise<void> {
    await this.draining
  }

  private async drain(): Promise<void> {
    // A turn lets the rest of the socket's chunk join the batch.
    await nextTurn()
    while (this.waiting.length > 0) {
      const round = this.waiting
      this.waiting = []
      this.characters = 0
      this.socket.resume()
      for (let start = 0; start < round.length; start += BATCH) await this.take(round.slice(start, start + BATCH))
    }
    this.draining = undefined
  }
}
