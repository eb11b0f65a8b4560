import type { NostrEvent } from 'nostr-tools/core'
import { now } from '../../src/runtime/clock.js'
import { forge, makeEvent, makeKey } from '../../test/support/events.js'
import { HOSTILE_RELAYS } from '../../test/support/hostile.js'
import { watchOverlaps } from '../../test/support/overlaps.js'
import { type RelayOptions, startRelay, type TestRelay } from '../../test/support/relay.js'
import type { Chance } from './chance.js'

const HISTORY = 2000
const CHECKED_RELAYS = 12
const SOURCES: RelayOptions[] = [{ negentropy: 'real' }, { cap: 100 }, { cap: 300, hints: true }, { exclusive: 'both' }]

/** A relay that the bot archives, with the genuine events among those that it serves. */
export interface Source {
  relay: TestRelay
  genuine: NostrEvent[]
}

/** The relays around the bot. All are on loopback, in this process. */
export class World {
  readonly homes: TestRelay[] = []
  readonly sources: Source[] = []
  readonly checked: TestRelay[] = []
  readonly hostile: TestRelay[] = []
  readonly watches: { reads: number; overlaps: number }[] = []
  onWritten?: (event: NostrEvent, home: TestRelay) => void
  private readonly authors = Array.from({ length: 20 }, (_, index) => makeKey(`author ${index}`))

  constructor(private readonly chance: Chance) {}

  async start(): Promise<void> {
    const start = (options: RelayOptions): Promise<TestRelay> => startRelay({ ...options, record: false })
    // Reads are held for a while, which also makes kills land in the middle of checks and syncs.
    const watched = (options: RelayOptions): Promise<TestRelay> => {
      const { counts, intercept } = watchOverlaps(this.chance.between(50, 250))
      this.watches.push(counts)
      return start({ ...options, intercept })
    }
    for (let index = 0; index < 2; index++) {
      const home: TestRelay = await start({
        intercept: ([verb, event]) => void (verb === 'EVENT' && this.onWritten?.(event, home)),
      })
      this.homes.push(home)
    }
    for (const options of SOURCES) this.sources.push({ relay: await watched(options), genuine: [] })
    for (let index = 0; index < CHECKED_RELAYS; index++) this.checked.push(await watched({}))
    for (const options of Object.values(HOSTILE_RELAYS)) this.hostile.push(await start(options))
    for (let age = HISTORY; age > 0; age--) this.write(now() - age)
  }

  /** Dated a little ahead, so that no event arrives for a second that the bot has already read. */
  grow(): void {
    this.write(now() + 2)
  }

  /** Every source gets an event; some of these are copies of another source's, and some come with a forgery. */
  private write(created_at: number): void {
    const { chance } = this
    const make = (): NostrEvent =>
      makeEvent({ created_at, kind: chance.pick([1, 1, 7]), tags: [['t', 'soak']] }, chance.pick(this.authors))
    const shared = make()
    for (const { relay, genuine } of this.sources) {
      const event = chance.between(0, 1) < 0.3 ? shared : make()
      genuine.push(event)
      relay.store.add(event)
      if (chance.between(0, 1) < 0.01) relay.store.add(forge(make()))
    }
  }
}
