import { nip77 } from 'nostr-tools'
import type { Filter } from 'nostr-tools/filter'
import { type NostrEvent, shapeEvent, tagValue } from '../nostr/event.js'
import { refusalPrefix } from '../nostr/relay-message.js'
import type { Signer } from '../nostr/signer.js'
import { backoff, pause } from '../runtime/clock.js'
import { plainText } from '../runtime/text.js'
import type { RelayConnection } from './relay-connection.js'

/** What is asked for in one page, and then less, for relays that refuse a limit above their cap. */
const LIMITS = [500, 100, 100, 50, 50]
const PAGE_TIMEOUT_MS = 60_000
const NEGENTROPY_TIMEOUT_MS = 5000
const MAX_LISTED_IDS = 100_000
const MAX_REQUESTS = 50_000

/** What paging needs of an event. The event itself has gone on to be stored. */
export type Entry = Pick<NostrEvent, 'id' | 'pubkey' | 'created_at'> & { d: string }

export interface Page {
  entries: Entry[]
  /** The relay may have held back more. */
  full: boolean
}

/** A relay as catching up sees it. Both methods reject when the relay cannot be read. */
export interface PageSource {
  page(filter: Filter): Promise<Page>
  /** Every id that matches, by NIP-77. Undefined if the relay does not answer that. */
  listIds(filter: Filter): Promise<string[] | undefined>
}

/** Single requests on a connection whose `onMessage` stores every event that comes. */
export class Pages implements PageSource {
  private requests = 0
  private limit = LIMITS[0] as number
  /** Caps are silent, so only a page smaller than an earlier one is known to be whole. */
  private largest = 0
  private hasNegentropy = true

  constructor(
    private readonly connection: RelayConnection,
    private readonly signer: Signer,
    private readonly signal: AbortSignal,
  ) {}

  async page(filter: Filter): Promise<Page> {
    for (let attempt = 1; ; attempt++) {
      const answer = await this.request({ ...filter, limit: this.limit })
      if (typeof answer !== 'string') return answer
      const prefix = refusalPrefix(answer)
      const isHopeless = attempt >= (prefix === 'rate-limited' ? 10 : LIMITS.length)
      if (isHopeless || this.connection.closeReason || this.signal.aborted) throw new Error(plainText(answer))
      if (prefix === 'auth-required') await this.connection.authenticate(this.signer, this.wait(PAGE_TIMEOUT_MS))
      else await pause(backoff(attempt - 1, prefix === 'rate-limited' ? 500 : 100, 30_000), this.signal)
      if (prefix !== 'auth-required' && prefix !== 'rate-limited')
        this.limit = Math.min(this.limit, Number(LIMITS[attempt]))
    }
  }

  async listIds(filter: Filter): Promise<string[] | undefined> {
    if (!this.hasNegentropy) return undefined
    const id = this.nextId()
    const nothing = new nip77.NegentropyStorageVector()
    nothing.seal()
    const negentropy = new nip77.Negentropy(nothing, 60_000)
    const ids: string[] = []
    this.connection.send(['NEG-OPEN', id, filter, negentropy.initiate()])
    try {
      for (let round = 0; round < 100 && ids.length < MAX_LISTED_IDS; round++) {
        const payload = await this.connection.waitFor((message) => {
          if (message.type === 'NEG-MSG' && message.subscription === id) return message.payload
          return message.type === 'NEG-ERR' || message.type === 'NOTICE' ? null : undefined
        }, this.wait(NEGENTROPY_TIMEOUT_MS))
        if (!payload) break
        const reply = negentropy.reconcile(payload, undefined, (needed) => ids.push(needed))
        this.connection.send(reply === null ? ['NEG-CLOSE', id] : ['NEG-MSG', id, reply])
        if (reply === null) return ids
      }
    } catch {
      // An answer that cannot be decoded counts as none.
    }
    this.hasNegentropy = false
    return undefined
  }

  private wait(timeoutMs: number): { timeoutMs: number; signal: AbortSignal } {
    return { timeoutMs, signal: this.signal }
  }

  private nextId(): string {
    if (++this.requests > MAX_REQUESTS) throw new Error(`catching up took more than ${MAX_REQUESTS} requests`)
    return `page-${this.requests}`
  }

  /** The page, or why it did not come whole. */
  private async request(filter: Filter): Promise<Page | string> {
    const id = this.nextId()
    const entries: Entry[] = []
    this.connection.send(['REQ', id, filter])
    const end = await this.connection.waitFor((message): string | string[] | undefined => {
      // nostream refuses by NOTICE alone.
      if (message.type === 'NOTICE') return /limit/i.test(message.reason) ? message.reason : undefined
      if (!('subscription' in message) || message.subscription !== id) return undefined
      if (message.type === 'EOSE') return message.hints
      // chorus ends a page with an empty CLOSED.
      if (message.type === 'CLOSED') return message.reason || []
      const event = message.type === 'EVENT' && shapeEvent(message.event)
      if (typeof event === 'object') {
        const d = (tagValue(event, 'd') ?? '').slice(0, 512)
        entries.push({ id: event.id, pubkey: event.pubkey, created_at: event.created_at, d })
      }
      return entries.length > 20 * this.limit ? ['more'] : undefined
    }, this.wait(PAGE_TIMEOUT_MS))
    this.connection.send(['CLOSE', id])
    if (!Array.isArray(end)) return end ?? this.connection.closeReason ?? 'the relay did not finish a page in time'
    this.largest = Math.max(this.largest, entries.length)
    const isAtCap = entries.length > 0 && entries.length >= Math.min(this.largest, this.limit)
    return { entries, full: end.includes('more') || (isAtCap && !end.includes('finish')) }
  }
}
