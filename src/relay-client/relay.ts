import type { Filter } from 'nostr-tools/filter'
import type { NostrEvent } from '../nostr/event.js'
import { Backlog } from './backlog.js'
import { Follower, type Following } from './follower.js'
import { Halt } from './halt.js'
import { Lists, type Query } from './lists.js'
import { Writer } from './publish/writer.js'
import { Reader, type ReadOptions } from './read/reader.js'
import type { Sink } from './read/sink.js'
import { refusalIn } from './requests.js'
import { Session, type SessionOptions } from './session.js'
import { type Subscribing, Subscription } from './subscription.js'

const PAGE = 500

/** One relay, over one connection at a time, which is made when it is first needed. */
export class Relay {
  readonly session: Session
  readonly writer: Writer
  private readonly lists: Lists
  /** Batches of stored events that followers are taking. The connection may be held back until they are done. */
  private taking = 0

  constructor(options: SessionOptions) {
    this.session = new Session(options)
    this.writer = new Writer(this.session)
    this.lists = new Lists(this.session)
  }

  get url(): string {
    return this.session.options.url
  }

  /** For all events of some spans, with proof that they are all. */
  reader(query: Query, sink: Sink, options?: ReadOptions): Reader {
    return new Reader(this.session, this.lists, query, sink, options)
  }

  /** For verified events, stored and live. It starts with its `run`. */
  follower(options: Following): Follower {
    const take: Following['take'] = async (events, isStored) => {
      this.taking += Number(isStored)
      try {
        await options.take(events, isStored)
      } finally {
        this.taking -= Number(isStored)
      }
    }
    return new Follower(this.session, this.lists, { ...options, take })
  }

  /** For live events as they come, unchecked. It starts with its `run`. */
  subscription(options: Subscribing): Subscription {
    return new Subscription(this.session, this.lists, options)
  }

  /** One page of verified events, or undefined if the relay could not be reached or did not answer to the end. */
  async query(filter: Filter): Promise<NostrEvent[] | undefined> {
    const { session, lists } = this
    if (this.taking > 0) {
      // Here a taker's question would wait behind a page that waits for the taker.
      const apart = new Relay(session.options)
      return apart.query(filter).finally(() => apart.close())
    }
    const events = new Map<string, NostrEvent>()
    const backlog = new Backlog([filter], { take: (some) => some.map((event) => events.set(event.id, event)) })
    const ask = async (isRefused: boolean): Promise<boolean> => {
      const parts = await lists.fit(filter, isRefused)
      if (isRefused && parts.length === 1) return false
      for (const part of parts) {
        let size = 0
        const onEvent = (json: Buffer): boolean => {
          backlog.take(json)
          return ++size < 2 * PAGE && !backlog.full
        }
        const ending = await session.ask(() => ['REQ', session.nextId(), { limit: PAGE, ...part }], {
          listen: () => onEvent,
        })
        if (refusalIn(ending)) return !isRefused && ask(true)
        if (ending.type === 'silence' || ending.type === 'lost') return false
      }
      return true
    }
    try {
      const isWhole = await ask(false)
      await backlog.room()
      return isWhole ? [...events.values()] : undefined
    } catch (error) {
      if (error instanceof Halt || session.options.signal.aborted) return undefined
      throw error
    }
  }

  /** Hangs up. Only the signal ends it for good. */
  close(): void {
    this.session.close()
  }
}
