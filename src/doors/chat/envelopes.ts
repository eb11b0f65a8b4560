import { setImmediate as nextTick } from 'node:timers/promises'
import type { Context } from '../../context.js'
import { type Message, openMessage } from '../../nostr/direct-message.js'
import type { NostrEvent } from '../../nostr/event.js'
import { eventBytes } from '../../nostr/job-reply.js'
import type { Background } from '../../runtime/background.js'
import { pause } from '../../runtime/clock.js'
import type { Loop } from '../../runtime/loop.js'
import { LimitMet } from '../../shares/limit.js'
import { openedAmong } from '../../store/jobs/messages.js'
import { unlessSignerAway } from '../sealed-tags.js'

/** About 20,000 ordinary wraps. */
const MAX_WAITING_BYTES = 48 * 2 ** 20
/** What a message takes while it waits, besides its text. */
const WAITING_BYTES = 800
const IDLE_MS = 5000
const ROUND = { count: 50, ms: 250 }
/** While more are waiting, each round is followed by this many times its length of rest. */
const REST_FACTOR = { local: 1, remote: 4 }
const RETRY_SECONDS = 30

interface Waiting {
  event: NostrEvent
  bytes: number
  resolve(message: Message | undefined): void
  reject(error: unknown): void
}

const bytesOf = (some: Waiting[]): number => some.reduce((sum, { bytes }) => sum + bytes, 0)

/**
 * Decrypts messages. Nothing tells a flood's wraps from a person's until they are open, so the work gets half of this
 * process's time, or a fifth of a remote signer's. Rounds take the latest and the earliest to arrive by turns: nobody
 * waits behind a burst that came before, nor under one that came after.
 */
export class Envelopes {
  private readonly waiting: Waiting[] = []
  private waitingBytes = 0
  private isLatestNext = true
  private readonly loop: Loop

  constructor(
    private readonly context: Context,
    private readonly background: Background,
  ) {
    this.loop = background.loop({ name: 'opening messages', everyMs: IDLE_MS, step: (signal) => this.step(signal) })
    void this.loop.done.then(() => {
      for (const { reject } of this.waiting.splice(0)) reject(background.signal.reason)
    })
  }

  /** Undefined if it holds no message for the bot, or a command that was taken before. Offer it again if it rejects. */
  open(event: NostrEvent): Promise<Message | undefined> {
    return new Promise((resolve, reject) => {
      this.background.signal.throwIfAborted()
      const bytes = WAITING_BYTES + eventBytes(event)
      this.waiting.push({ event, bytes, resolve, reject })
      this.waitingBytes += bytes
      while (this.waitingBytes > MAX_WAITING_BYTES) this.turnAway()
      this.loop.wake()
    })
  }

  /** The one in the middle would have waited longest. */
  private turnAway(): void {
    const [waiting] = this.waiting.splice(this.waiting.length >> 1, 1)
    this.waitingBytes -= waiting?.bytes ?? this.waitingBytes
    this.context.shares.noteMet('messages-waiting')
    waiting?.reject(new LimitMet('too many messages are waiting to be opened', RETRY_SECONDS))
  }

  private async step(signal: AbortSignal): Promise<void> {
    // Lets those that came together go into one round.
    await pause(0)
    if (this.waiting.length > ROUND.count) await this.context.shares.precedence.clear
    const isLatest = this.isLatestNext
    const round = isLatest ? this.waiting.splice(-ROUND.count).reverse() : this.waiting.splice(0, ROUND.count)
    if (round.length === 0) return
    this.isLatestNext = !isLatest || this.waiting.length === 0
    this.waitingBytes -= bytesOf(round)
    const spentMs = await this.openRound(round, isLatest).catch((error) => {
      for (const { reject } of round) reject(error)
      return ROUND.ms
    })
    if (this.waiting.length === 0) return
    await pause(REST_FACTOR[this.context.signer.isRemote ? 'remote' : 'local'] * spentMs, signal)
    this.loop.wake()
  }

  /** Settles them in the order in which they were written, which the dates of wraps do not show. */
  private async openRound(round: Waiting[], isLatest: boolean): Promise<number> {
    const { db, signer } = this.context
    const taken = await openedAmong(
      db.sql,
      round.map(({ event }) => event.id),
    )
    const startedAt = performance.now()
    const opened: [Waiting, Message | undefined][] = []
    while (round.length > opened.length && performance.now() - startedAt < ROUND.ms) {
      const next = round[opened.length] as Waiting
      const message = taken.has(next.event.id)
        ? undefined
        : await openMessage(next.event, signer).catch(unlessSignerAway)
      opened.push([next, message])
      // A local key decrypts without ever waiting, and jobs must not.
      await nextTick()
    }
    const left = round.slice(opened.length)
    this.waitingBytes += bytesOf(left)
    if (isLatest) this.waiting.push(...left.reverse())
    else this.waiting.unshift(...left)
    if (isLatest) opened.reverse()
    opened.sort(([, a], [, b]) => (a?.writtenAt ?? 0) - (b?.writtenAt ?? 0))
    for (const [{ resolve }, message] of opened) resolve(message)
    return performance.now() - startedAt
  }
}
