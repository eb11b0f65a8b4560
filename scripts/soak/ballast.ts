import { randomBytes } from 'node:crypto'
import type { NostrEvent } from 'nostr-tools/core'
import { now } from '../../src/runtime/clock.js'
import { makeEvent, makeKey } from '../../test/support/events.js'
import { startRelay } from '../../test/support/relay.js'
import type { Chance } from './chance.js'
import { isOpenEnded, type Source } from './source.js'

/** Its tenth, the jobs' reserve, holds what the customers order in two minutes. */
export const MAX_SIZE = 200e6
const CONTENT = randomBytes(15_000).toString('base64')
/** Rolling frees 4% at a time. */
const POURED_SHARE = 0.05
/** More than one relay's share, so that the first relay is cut back and the horizon moves as well. */
const ON_FIRST_ONLY = 0.25

/** Two relays of large events, which keep the archive full. No job names them. */
export class Ballast {
  readonly sources: Source[] = []
  private readonly authors = Array.from({ length: 40 }, (_, index) => makeKey(`ballast ${index}`))
  private serial = 0

  constructor(private readonly chance: Chance) {}

  async start(historySeconds: number): Promise<void> {
    // With a cap, a second into which hundreds are poured could not be shown to be whole.
    for (const options of [{ hints: true }, { negentropy: 'real' as const }])
      this.sources.push({ relay: await startRelay({ ...options, record: false }), genuine: [] })
    const count = MAX_SIZE / CONTENT.length
    const start = now() - historySeconds
    for (let index = 0; index < count; index++) this.write(start + Math.floor((index / count) * historySeconds))
  }

  /** Whether the bot listens on the first relay. */
  get isFollowed(): boolean {
    return [...this.sources[0].relay.peers].some(
      ({ silent, subscriptions }) => !silent && [...subscriptions.values()].flat().some(isOpenEnded),
    )
  }

  /** Enough for the archive to have to drop something. */
  pour(): void {
    const created_at = now() + 2
    for (let bytes = 0; bytes < MAX_SIZE * POURED_SHARE; bytes += CONTENT.length) this.write(created_at)
  }

  /** Puts an event on the first `copies` relays, and sends it to their subscribers. */
  publish(event: NostrEvent, copies: number): void {
    for (const { relay, genuine } of this.sources.slice(0, copies)) {
      genuine.push(event)
      relay.add(event)
    }
  }

  private write(created_at: number): void {
    const { chance } = this
    const fields = { created_at, content: CONTENT, tags: [['serial', String(this.serial++)]] }
    this.publish(makeEvent(fields, chance.pick(this.authors)), chance.between(0, 1) < ON_FIRST_ONLY ? 1 : 2)
  }
}
