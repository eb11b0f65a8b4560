import type { Context } from '../../context.js'
import { type Message, openMessage } from '../../nostr/direct-message.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Background } from '../../runtime/background.js'
import { pause } from '../../runtime/clock.js'
import type { Loop } from '../../runtime/loop.js'
import { Problem } from '../../runtime/problem.js'
import { openedAmong } from '../../store/jobs/messages.js'
import { unlessSignerAway } from '../sealed-tags.js'

const MAX_WAITING = 5000
const IDLE_MS = 5000
const ROUND = { count: 50, ms: 250 }
/** While more are waiting, each round is followed by this many times its length of rest. */
const REST_FACTOR = 4

interface Waiting {
  event: NostrEvent
  resolve(message: Message | undefined): void
  reject(error: unknown): void
}

/**
 * Decrypts messages. Nothing tells a flood's wraps from a person's until they are open, so the work gets a fifth of the
 * time, of this process or of a remote signer. The latest to arrive go first, so that nobody waits behind a burst.
 */
export class Envelopes {
  private readonly waiting: Waiting[] = []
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
      this.waiting.push({ event, resolve, reject })
      if (this.waiting.length > MAX_WAITING) this.waiting.shift()?.reject(new Problem('rate-limited', 'too many wait'))
      this.loop.wake()
    })
  }

  private async step(signal: AbortSignal): Promise<void> {
    // Lets those that came together go into one round.
    await pause(0)
    const round = this.waiting.splice(-ROUND.count)
    if (round.length === 0) return
    const spentMs = await this.openRound(round).catch((error) => {
      for (const { reject } of round) reject(error)
      return ROUND.ms
    })
    if (this.waiting.length === 0) return
    await pause(REST_FACTOR * spentMs, signal)
    this.loop.wake()
  }

  /** Settles them in the order in which they were written, which the dates of wraps do not show. */
  private async openRound(round: Waiting[]): Promise<number> {
    const { db, signer } = this.context
    const taken = await openedAmong(
      db.sql,
      round.map(({ event }) => event.id),
    )
    const startedAt = performance.now()
    const opened: [Waiting, Message | undefined][] = []
    while (round.length > opened.length && performance.now() - startedAt < ROUND.ms) {
      const next = round.at(-1 - opened.length) as Waiting
      const message = taken.has(next.event.id)
        ? undefined
        : await openMessage(next.event, signer).catch(unlessSignerAway)
      opened.push([next, message])
    }
    this.waiting.push(...round.slice(0, round.length - opened.length))
    opened.reverse().sort(([, a], [, b]) => (a?.writtenAt ?? 0) - (b?.writtenAt ?? 0))
    for (const [{ resolve }, message] of opened) resolve(message)
    return performance.now() - startedAt
  }
}
