import pLimit from 'p-limit'
import type { EventFilter } from '../../nostr/filter.js'
import { NegentropyResponder } from '../../nostr/negentropy-responder.js'
import { MINUTE, now } from '../../runtime/clock.js'
import { messageOf, Problem } from '../../runtime/problem.js'
import { countEvents, type EventKey, eventTexts, newestKeys, packedItems } from '../../store/archive/event-queries.js'
import type { Audience } from '../../store/archive/visibility.js'
import type { Sql } from '../../store/database.js'
import type { Allowance, Client } from './clients.js'
import { LIMITS } from './limits.js'
import type { Reader } from './reader.js'
import type { Subscriptions } from './subscriptions.js'
import type { Wire } from './wire.js'

/** Stored events are loaded so many bytes at a time, and no more until the client has taken them. */
const CHUNK_BYTES = 2 ** 18
/** An event that was sent as a stored one may still be on its way through the live feed for this long. */
const OVERLAP_MS = 5000

export interface ReadServices {
  reader: Reader
  subscriptions: Subscriptions
  requestMemory: Allowance
  setMemory: Allowance
  /** The reason to give a client for an error. */
  explain(error: unknown): string
}

/** A REQ, COUNT or NEG-OPEN that has not ended. Aborting it frees all that it holds. */
class Open extends AbortController {
  responder?: NegentropyResponder
  idle?: NodeJS.Timeout

  onEnd(free: () => void): void {
    if (this.signal.aborted) free()
    else this.signal.addEventListener('abort', free)
  }
}

export type ReadVerb = 'REQ' | 'COUNT' | 'NEG-OPEN'

/** What one connection has asked to read. Its queries run one at a time, in order. */
export class Reads {
  private readonly open: Record<ReadVerb, Map<string, Open>> = {
    REQ: new Map(),
    COUNT: new Map(),
    'NEG-OPEN': new Map(),
  }
  private readonly turn = pLimit(1)

  constructor(
    private readonly wire: Wire,
    private readonly client: Client,
    private readonly audience: Audience,
    private readonly givesHints: boolean,
    private readonly services: ReadServices,
  ) {}

  /** `bytes` is the size of the message; `opening` is a NEG-OPEN's first. */
  start(verb: ReadVerb, id: string, filters: EventFilter[], bytes: number, opening: string): void {
    const most = verb === 'NEG-OPEN' ? LIMITS.reconciliations : LIMITS.subscriptions
    const { requestMemory } = this.services
    const giveBack =
      this.open[verb].size < most && requestMemory.take(this, this.client, 1024 * (1 + filters.length) + 2 * bytes)
    if (!giveBack) {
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
    // The memory is held until the turn has come, even if the client closes it sooner.
    void this.turn(async () => open.signal.aborted || work())
      .catch((error) => open.signal.aborted || this.end(verb, id, this.services.explain(error)))
      .finally(() => open.onEnd(giveBack))
  }

  /** With a reason, the client is told. */
  end(verb: ReadVerb, id: string, reason?: string): void {
    // A reason spares the making of a DOMException, stack trace and all.
    this.open[verb].get(id)?.abort('closed')
    this.open[verb].delete(id)
    if (reason) this.wire.send([verb === 'NEG-OPEN' ? 'NEG-ERR' : 'CLOSED', id, reason])
  }

  endAll(): void {
    for (const opened of Object.values(this.open)) for (const open of opened.values()) open.abort('closed')
  }

  reconcile(id: string, message: unknown): void {
    const open = this.open['NEG-OPEN'].get(id)
    const startedAt = performance.now()
    try {
      if (!open?.responder) this.end('NEG-OPEN', id, 'closed: no such reconciliation is open')
      else this.wire.send(['NEG-MSG', id, open.responder.respond(typeof message === 'string' ? message : '')])
      open?.idle?.refresh()
    } catch (error) {
      this.end('NEG-OPEN', id, `invalid: ${messageOf(error)}`)
    }
    // At this price one client gets a quarter of the thread at most.
    this.client.spend((performance.now() - startedAt) * 8)
  }

  private query<T>(open: Open, query: (sql: Sql) => Promise<T>): Promise<T> {
    return this.client.queries(() => this.services.reader.run(query, open.signal))
  }

  /** Live events flow at once, so that a result never waits for a query. Returns the work of sending the stored ones. */
  private subscribe(id: string, filters: EventFilter[], open: Open): () => Promise<void> {
    let sent: Set<string> | undefined = new Set()
    const sendOnce = (eventId: string, json: string, isRecent = true): void => {
      if (sent?.has(eventId)) return
      if (isRecent && sent && sent.size < LIMITS.page) sent.add(eventId)
      this.wire.sendEvent(id, json)
    }
    open.onEnd(this.services.subscriptions.add({ audience: this.audience, filters, deliver: sendOnce }))

    return async () => {
      const { keys, hint } = await this.page(filters, open)
      for (const chunk of chunksOf(keys)) {
        const texts = await this.query(open, (sql) => eventTexts(sql, chunk))
        open.signal.throwIfAborted()
        await this.wire.sendTogether(() => {
          for (const key of chunk) {
            const json = texts.get(key.id)
            if (json) sendOnce(key.id, json, key.isOwn && key.createdAt > now() - 5 * MINUTE)
          }
        })
      }
      open.signal.throwIfAborted()
      this.wire.send(hint && this.givesHints ? ['EOSE', id, [hint]] : ['EOSE', id])
      const overlap = setTimeout(() => {
        sent = undefined
      }, OVERLAP_MS)
      open.onEnd(() => clearTimeout(overlap))
    }
  }

  /** One more than the limit is looked for, so that the NIP-67 hint is known and not guessed. */
  private async page(filters: EventFilter[], open: Open): Promise<{ keys: EventKey[]; hint?: 'finish' | 'more' }> {
    const found = new Map<string, EventKey>()
    const beyond: EventKey[] = []
    for (const filter of filters.filter(({ limit }) => limit !== 0)) {
      // The size of a message bounds the ids, and whoever lists them wants them all.
      const limit = filter.ids
        ? Math.min(filter.limit ?? Infinity, filter.ids.size)
        : Math.min(filter.limit ?? LIMITS.defaultPage, LIMITS.page, Math.max(0, 2 * LIMITS.page - found.size))
      const keys = await this.query(open, (sql) => newestKeys(sql, filter, this.audience, limit + 1))
      beyond.push(...keys.splice(limit))
      for (const key of keys) found.set(key.id, key)
    }
    const keys = [...found.values()].sort((a, b) => b.createdAt - a.createdAt || (a.id < b.id ? -1 : 1))
    if (beyond.some((key) => !found.has(key.id))) return { keys, hint: 'more' }
    const isWhole = beyond.length === 0 && filters.every(({ limit }) => limit !== 0)
    return { keys, hint: isWhole ? 'finish' : undefined }
  }

  private async count(id: string, filters: EventFilter[], open: Open): Promise<void> {
    const count = await this.query(open, (sql) => countEvents(sql, filters, this.audience, LIMITS.setSize))
    open.signal.throwIfAborted()
    if (count > LIMITS.setSize) throw tooMany()
    this.wire.send(['COUNT', id, { count }])
    this.end('COUNT', id)
  }

  private async prepare(id: string, filter: EventFilter, opening: string, open: Open): Promise<void> {
    const items = await this.query(open, (sql) => packedItems(sql, filter, this.audience, LIMITS.setSize))
    open.signal.throwIfAborted()
    if (!items) throw tooMany()
    const giveBack = this.services.setMemory.take(this, this.client, items.length)
    if (!giveBack)
      throw new Problem('rate-limited', 'too many large sets are open; try again later, or a shorter range')
    open.onEnd(giveBack)
    open.responder = new NegentropyResponder(items)
    open.idle = setTimeout(() => this.end('NEG-OPEN', id, 'closed: idle for too long'), LIMITS.reconciliationIdleMs)
    open.onEnd(() => clearTimeout(open.idle))
    this.reconcile(id, opening)
  }
}

const tooMany = (): Problem =>
  new Problem('blocked', `more than ${LIMITS.setSize} events match; narrow the filter with since and until`)

function* chunksOf(keys: EventKey[]): Generator<EventKey[]> {
  let [start, bytes] = [0, 0]
  for (const [index, key] of keys.entries()) {
    bytes += key.bytes
    if (bytes < CHUNK_BYTES && index < keys.length - 1) continue
    yield keys.slice(start, index + 1)
    ;[start, bytes] = [index + 1, 0]
  }
}
