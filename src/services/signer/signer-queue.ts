import type { Urgency } from '../../nostr/signer.js'
import { backoff, pause } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'

const MAX_WINDOW = 16
/** How long a request should have to wait inside the signer, where nothing can overtake. */
const QUEUED_MS = 400
const TOO_FAST = /rate.?limit|too many|too fast|slow down|busy/i
const TRIES_WHEN_TOO_FAST = 8

interface Waiter {
  admit(): void
  refuse(error: unknown): void
}

const silence = (): Problem => new Problem('unavailable', 'the remote signer does not answer; check that it runs')

/**
 * Keeps requests back until the signer can take them, so that none times out in its queue and a customer's answer goes
 * before the reports. More are let out at once while the signer answers as fast as ever, and fewer when it falls behind.
 */
export class SignerQueue {
  isAnswering = true
  private readonly lanes = { urgent: new Set<Waiter>(), background: new Set<Waiter>() }
  private window = 2
  private underWay = 0
  private quickestMs = Number.POSITIVE_INFINITY
  private answeredAt = 0

  /** `send` resolves to undefined if no answer came in time. It may be called again. */
  async run(send: () => Promise<string | undefined>, { isBackground, signal }: Urgency = {}): Promise<string> {
    await this.place(isBackground ? this.lanes.background : this.lanes.urgent, signal)
    try {
      return await this.persist(send, signal)
    } finally {
      this.underWay--
      this.admit()
    }
  }

  private async persist(send: () => Promise<string | undefined>, signal?: AbortSignal): Promise<string> {
    for (let attempt = 0, wasLost = false; ; attempt++) {
      signal?.throwIfAborted()
      const sentAt = performance.now()
      try {
        const result = await send()
        if (result !== undefined) {
          this.learn(performance.now() - sentAt)
          return result
        }
      } catch (error) {
        if (!(error instanceof Problem) || error.code !== 'restricted') throw error
        this.noteAnswer()
        if (!TOO_FAST.test(error.message)) throw error
        if (attempt >= TRIES_WHEN_TOO_FAST) throw new Problem('unavailable', error.message)
        this.window = 1
        await pause(backoff(attempt, 250, 15_000), signal)
        continue
      }
      this.window = 1
      // If it has answered others meanwhile, only this request was lost.
      if (this.answeredAt < sentAt) this.giveUp()
      if (wasLost || !this.isAnswering) throw silence()
      wasLost = true
    }
  }

  private noteAnswer(): void {
    this.isAnswering = true
    this.answeredAt = performance.now()
  }

  private learn(tookMs: number): void {
    this.noteAnswer()
    // The creep lets it forget a time that the signer, or the way to it, no longer makes.
    this.quickestMs = Math.min(tookMs, this.quickestMs * 1.001 + 0.1)
    const isBehind = tookMs > this.quickestMs + QUEUED_MS
    this.window = isBehind ? Math.max(1, this.window - 1) : Math.min(MAX_WINDOW, this.window + 1 / this.window)
  }

  /** The signer is away. Each that waits would take as long again to find that out. */
  private giveUp(): void {
    this.isAnswering = false
    for (const waiter of [...this.lanes.urgent, ...this.lanes.background]) waiter.refuse(silence())
  }

  private place(lane: Set<Waiter>, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted()
      const abort = (): void => waiter.refuse(signal?.reason)
      const leave = (): void => {
        lane.delete(waiter)
        signal?.removeEventListener('abort', abort)
      }
      const waiter: Waiter = {
        admit: () => resolve(leave()),
        refuse: (error) => {
          leave()
          reject(error)
        },
      }
      signal?.addEventListener('abort', abort)
      lane.add(waiter)
      this.admit()
    })
  }

  /** One place is for urgent requests alone: a report may be waiting for a person to approve its kind. */
  private admit(): void {
    const { urgent, background } = this.lanes
    for (;;) {
      const [next] = urgent.size > 0 ? urgent : background
      if (!next || this.underWay >= Math.floor(this.window) + (urgent.size > 0 ? 1 : 0)) return
      this.underWay++
      next.admit()
    }
  }
}
