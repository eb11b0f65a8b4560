import pLimit from 'p-limit'
import { type EventFilter, isSearch } from '../../nostr/filter.js'
import { hllOffset } from '../../nostr/hyperloglog.js'
import { NegentropyResponder } from '../../nostr/negentropy-responder.js'
import { messageOf, Problem } from '../../runtime/problem.js'
import type { Party } from '../../shares/limit.js'
import { LimitMet } from '../../shares/limit.js'
import type { Holding, Memory } from '../../shares/memory.js'
import { countWithHll } from '../../store/archive/counts.js'
import { countEvents, packedItems } from '../../store/archive/event-queries.js'
import type { Viewer } from '../../store/archive/visibility.js'
import type { Sql } from '../../store/database.js'
import type { Asker, Searcher } from '../../store/search/searcher.js'
import type { ArchiveFeed } from './archive-feed.js'
import type { Client } from './clients.js'
import { Lifetime } from './lifetime.js'
import { LIMITS } from './limits.js'
import type { Reader } from './reader.js'
import { Subscription, tooManyPages } from './subscription.js'
import type { Subscriptions } from './subscriptions.js'
import type { Wire } from './wire.js'

export interface ReadServices {
  reader: Reader
  search: Searcher
  subscriptions: Subscriptions
  archive: ArchiveFeed
  /** Told of ids that a client asked for and was not sent, with the authors of its filter. */
  seek(client: Party, ids: string[], authors: string[]): void
  requestMemory: Memory
  pageMemory: Memory
  setMemory: Memory
  /** The reason to give a client for an error. */
  explain(error: unknown): string
}

/** A REQ, COUNT or NEG-OPEN that has not ended. Ending it frees all that it holds. */
class Open extends Lifetime {
  responder?: NegentropyResponder
  set?: Holding
  idle?: NodeJS.Timeout
}

export type ReadVerb = 'REQ' | 'COUNT' | 'NEG-OPEN'

/** What one connection has asked to read. Its queries run one at a time, in order. */
export class Reads {
  private readonly open: Record<ReadVerb, Map<string, Open>> = {
    REQ: new Map(),
    COUNT: new Map(),
    'NEG-OPEN': new Map(),
  }
  private readonly inOrder = pLimit(1)
  /** For the connection's filters, and its writes that are not yet decided. */
  readonly requests: Holding

  constructor(
    private readonly wire: Wire,
    private readonly client: Client,
    private readonly viewer: Viewer,
    private readonly givesHints: boolean,
    private readonly services: ReadServices,
  ) {
    this.requests = services.requestMemory.holding(client.party)
  }

  /** `bytes` is the size of the message; `opening` is a NEG-OPEN's first. */
  start(verb: ReadVerb, id: string, filters: EventFilter[], bytes: number, opening: string): void {
    const most = verb === 'NEG-OPEN' ? LIMITS.reconciliations : LIMITS.subscriptions
    const held = 1024 * (1 + filters.length) + 2 * bytes
    if (this.open[verb].size >= most || !this.requests.grow(held)) {
      this.end(verb, id, 'rate-limited: too many subscriptions are open; close some')
      return
    }
    const open = new Open()
    this.open[verb].set(id, open)
    const [filter] = filters
    const work =
      verb === 'REQ'
        ? this.subscribe(id, filters, open)
        : verb === 'NEG-OPEN' && filter
          ? () => this.prepare(id, filter, opening, open)
          : () => this.count(id, filters, open)
    // The memory is held until its time has come, even if the client closes it sooner.
    void this.queue(verb, id, open, work).finally(() => open.onEnd(() => this.requests.shrink(held)))
  }

  /** With a reason, the client is told. */
  end(verb: ReadVerb, id: string, reason?: string): void {
    this.open[verb].get(id)?.end()
    this.open[verb].delete(id)
    if (reason) this.wire.send([verb === 'NEG-OPEN' ? 'NEG-ERR' : 'CLOSED', id, reason])
  }

  endAll(): void {
    for (const opened of Object.values(this.open)) for (const open of opened.values()) open.end()
  }

  reconcile(id: string, message: unknown): void {
    const open = this.open['NEG-OPEN'].get(id)
    const startedAt = performance.now()
    try {
      if (!open?.responder) this.end('NEG-OPEN', id, 'closed: no such reconciliation is open')
      else this.wire.send(['NEG-MSG', id, open.responder.respond(typeof message === 'string' ? message : '')])
      open?.idle?.refresh()
      open?.set?.noteUse()
    } catch (error) {
      this.end('NEG-OPEN', id, `invalid: ${messageOf(error)}`)
    }
    // At this price one client gets a quarter of the thread at most.
    this.client.spend((performance.now() - startedAt) * 8)
  }

  private query<T>(open: Open, query: (sql: Sql) => Promise<T>): Promise<T> {
    return this.services.reader.run(query, { party: this.client.party, lifetime: open })
  }

  /** What is held until the request ends. If it is taken back for another client, the request ends with `limit`. */
  private holding(memory: Memory, verb: ReadVerb, id: string, open: Open, limit: () => LimitMet): Holding {
    const holding = memory.holding(this.client.party, () => this.end(verb, id, this.services.explain(limit())))
    open.onEnd(() => holding.shrink())
    return holding
  }

  private asker({ signal }: Open): Asker {
    return { party: this.client.party, viewer: this.viewer, signal }
  }

  /** A search becomes the ids that it finds. */
  private async resolved(filter: EventFilter, open: Open): Promise<EventFilter> {
    return isSearch(filter) ? this.services.search.resolve(filter, this.asker(open)) : filter
  }

  private queue(verb: ReadVerb, id: string, open: Open, work: () => Promise<void>): Promise<unknown> {
    return this.inOrder(async () => open.hasEnded || work()).catch(
      (error) => open.hasEnded || this.end(verb, id, this.services.explain(error)),
    )
  }

  /** Returns the work of sending the stored events. */
  private subscribe(id: string, filters: EventFilter[], open: Open): () => Promise<void> {
    const { wire, viewer, givesHints, client, services } = this
    const subscription = new Subscription(id, filters, {
      wire,
      viewer,
      givesHints,
      archive: services.archive,
      seek: (ids, authors) => services.seek(client.party, ids, authors),
      lifetime: open,
      query: (query) => this.query(open, query),
      holding: () => this.holding(services.pageMemory, 'REQ', id, open, tooManyPages),
      page: (filter, limit, bytes, onStart) =>
        isSearch(filter)
          ? services.search.page(filter, limit, bytes, this.asker(open))
          : services.reader.page(filter, viewer, limit, bytes, { party: client.party, lifetime: open, onStart }),
      queue: (work) => void this.queue('REQ', id, open, work),
    })
    open.onEnd(services.subscriptions.add(subscription))
    return () => subscription.sendStored()
  }

  private async count(id: string, given: EventFilter[], open: Open): Promise<void> {
    const filters: EventFilter[] = []
    for (const filter of given) filters.push(await this.resolved(filter, open))
    const [filter] = filters
    const offset = hllOffset(filters)
    const most = LIMITS.setSize
    const counted = await this.query(open, async (sql) =>
      filter && offset !== undefined
        ? countWithHll(sql, filter, this.viewer, { most, offset })
        : { count: await countEvents(sql, filters, this.viewer, most) },
    )
    open.throwIfEnded()
    if (counted.count > most) throw tooMany()
    this.wire.send(['COUNT', id, counted])
    this.end('COUNT', id)
  }

  private async prepare(id: string, given: EventFilter, opening: string, open: Open): Promise<void> {
    const filter = await this.resolved(given, open)
    const items = await this.query(open, (sql) => packedItems(sql, filter, this.viewer, LIMITS.setSize))
    open.throwIfEnded()
    if (!items) throw tooMany()
    open.set = this.holding(this.services.setMemory, 'NEG-OPEN', id, open, tooManySets)
    if (!open.set.grow(items.length)) throw tooManySets()
    open.responder = new NegentropyResponder(items)
    open.idle = setTimeout(() => this.end('NEG-OPEN', id, 'closed: idle for too long'), LIMITS.reconciliationIdleMs)
    open.onEnd(() => clearTimeout(open.idle))
    this.reconcile(id, opening)
  }
}

const tooManySets = (): LimitMet => new LimitMet('too many large sets are open, and a shorter range needs less', 10)

const tooMany = (): Problem =>
  new Problem('blocked', `more than ${LIMITS.setSize} events match; narrow the filter with since and until`)
