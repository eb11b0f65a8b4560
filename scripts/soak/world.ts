import type { NostrEvent } from 'nostr-tools/core'
import { now } from '../../src/runtime/clock.js'
import { forge, makeEvent, makeKey } from '../../test/support/events.js'
import { HOSTILE_RELAYS } from '../../test/support/hostile.js'
import { watchOverlaps } from '../../test/support/overlaps.js'
import { type Message, type RelayOptions, startRelay, type TestRelay } from '../../test/support/relay.js'
import { Ballast } from './ballast.js'
import type { Chance } from './chance.js'
import { isOpenEnded, type Source } from './source.js'

const HISTORY = 2000
const CHECKED_RELAYS = 12
const SOURCES: RelayOptions[] = [{ negentropy: 'real' }, { cap: 100 }, { cap: 300, hints: true }, { exclusive: 'both' }]

/** The relays around the bot. All are on loopback, in this process. */
export class World {
  readonly homes: TestRelay[] = []
  readonly sources: Source[] = []
  readonly ballast: Ballast
  readonly checked: TestRelay[] = []
  readonly hostile: TestRelay[] = []
  readonly watches: { reads: number; overlaps: number }[] = []
  onWritten?: (event: NostrEvent, home: TestRelay) => void
  private readonly authors = Array.from({ length: 20 }, (_, index) => makeKey(`author ${index}`))

  constructor(private readonly chance: Chance) {
    this.ballast = new Ballast(chance)
  }

  /** All that the loop archives. */
  get archived(): Source[] {
    return [...this.sources, ...this.ballast.sources]
  }

  async start(): Promise<void> {
    const start = (options: RelayOptions): Promise<TestRelay> => startRelay({ ...options, record: false })
    // Reads are held for a while, which also makes kills land in the middle of checks and syncs.
    const watched = (options: RelayOptions, isFollowed = false): Promise<TestRelay> => {
      const { counts, intercept } = watchOverlaps(this.chance.between(50, 250))
      this.watches.push(counts)
      // Following and the weekly audit go on beside turns and checks, on connections of their own.
      const isBeside = ([verb, id, filter]: Message): boolean =>
        String(id).startsWith('audit-') || (isFollowed && verb === 'REQ' && isOpenEnded(filter))
      return start({ ...options, intercept: (message, peer) => !isBeside(message) && intercept(message, peer) })
    }
    for (let index = 0; index < 2; index++) {
      const home: TestRelay = await start({
        intercept: ([verb, event]) => void (verb === 'EVENT' && this.onWritten?.(event, home)),
      })
      this.homes.push(home)
    }
    for (const options of SOURCES) this.sources.push({ relay: await watched(options, true), genuine: [] })
    for (let index = 0; index < CHECKED_RELAYS; index++) this.checked.push(await watched({}))
    for (const options of Object.values(HOSTILE_RELAYS)) this.hostile.push(await start(options))
    await this.ballast.start(HISTORY)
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
      relay.add(event)
      if (chance.between(0, 1) < 0.01) relay.add(forge(make()))
    }
  }
}
