import { randomUUID } from 'node:crypto'
import { expirationOf, isProtected, type NostrEvent } from '../../nostr/event.js'
import { type EventFilter, isSearch, parseFilterWithSearch } from '../../nostr/filter.js'
import { PRIVATE_KINDS } from '../../nostr/private-kinds.js'
import { verifyEvent } from '../../nostr/verify.js'
import { now } from '../../runtime/clock.js'
import type { Viewer } from '../../store/archive/visibility.js'
import type { Client } from './clients.js'
import { LIMITS } from './limits.js'
import { loginFault } from './login.js'
import { type ReadServices, Reads, type ReadVerb } from './reads.js'
import type { Wire } from './wire.js'

/** Decides on a verified event that a client wrote. `message` begins with a NIP-01 prefix when `ok` is false. */
export type Accept = (event: NostrEvent) => Promise<{ ok: boolean; message: string }>

export interface SessionServices extends ReadServices {
  accept: Accept
  publicUrl: string | null
  count(verb: string): void
}

const VERBS = ['EVENT', 'AUTH', 'REQ', 'COUNT', 'CLOSE', 'NEG-OPEN', 'NEG-MSG', 'NEG-CLOSE'] as const
const FLOODING = `rate-limited: more than ${LIMITS.messagesPerSecond} messages a second; slow down`

function parseMessage(frame: Buffer): unknown[] {
  try {
    const message: unknown = JSON.parse(frame.toString())
    return Array.isArray(message) ? message : []
  } catch {
    return []
  }
}

/** One client's connection: reads its messages and answers each. */
export class Session {
  private readonly viewer: Viewer
  private readonly reads: Reads
  private challenge?: string
  private pendingWrites = 0
  private throttle?: NodeJS.Timeout

  constructor(
    readonly wire: Wire,
    private readonly client: Client,
    /** The relay's names, and whether EOSE carries a NIP-67 hint. */
    private readonly endpoint: { hosts: string[]; hints: boolean },
    private readonly services: SessionServices,
  ) {
    this.viewer = { pubkeys: [] }
    this.reads = new Reads(wire, client, this.viewer, endpoint.hints, services)
  }

  receive(frame: Buffer): void {
    this.charge(frame.length)
    const [first, subject, ...rest] = parseMessage(frame)
    const verb = VERBS.find((known) => known === first)
    this.services.count(verb ?? 'invalid')
    if (!verb) this.notice(`a message is a JSON list that begins with one of ${VERBS.join(', ')}`)
    else if (verb === 'EVENT' || verb === 'AUTH') this.takeEvent(verb, subject, frame.length)
    else if (typeof subject !== 'string' || subject === '' || subject.length > LIMITS.subscriptionIdLength) {
      this.notice(`a subscription id is a string of 1 to ${LIMITS.subscriptionIdLength} characters`)
    } else if (verb === 'CLOSE') this.reads.end('REQ', subject)
    else if (verb === 'NEG-CLOSE') this.reads.end('NEG-OPEN', subject)
    else if (verb === 'NEG-MSG') this.reads.reconcile(subject, rest[0])
    else this.read(verb, subject, rest, frame.length)
  }

  /** Counts a frame against the client's rate, and stops reading while it is over. */
  charge(bytes: number): void {
    const waitMs = this.client.spend(1 + bytes / 4096)
    if (waitMs === 0 || this.throttle) return
    this.wire.hold('rate', true)
    this.throttle = setTimeout(() => this.resume(), waitMs)
  }

  close(): void {
    clearTimeout(this.throttle)
    this.reads.endAll()
  }

  private resume(): void {
    const waitMs = this.client.spend(0)
    this.throttle = waitMs > 1 ? setTimeout(() => this.resume(), waitMs) : undefined
    this.wire.hold('rate', waitMs > 1)
  }

  private notice(fault: string): void {
    this.wire.send(['NOTICE', `invalid: ${fault}`])
  }

  /** Sent only when it would be of use: many clients put each challenge to their user. */
  private sendChallenge(): void {
    if (this.challenge) return
    this.challenge = randomUUID()
    this.wire.send(['AUTH', this.challenge])
  }

  private read(verb: ReadVerb, id: string, rest: unknown[], bytes: number): void {
    this.reads.end(verb, id)
    const filters = this.client.isFlooding ? FLOODING : this.filtersOf(verb === 'NEG-OPEN' ? rest.slice(0, 1) : rest)
    if (typeof filters === 'string') this.reads.end(verb, id, filters)
    else this.reads.start(verb, id, filters, bytes, verb === 'NEG-OPEN' && typeof rest[1] === 'string' ? rest[1] : '')
  }

  /** The filters, or why they are refused. */
  private filtersOf(given: unknown[]): EventFilter[] | string {
    if (given.length === 0 || given.length > LIMITS.filters) return `invalid: give 1 to ${LIMITS.filters} filters`
    const filters: EventFilter[] = []
    for (const filter of given.map(parseFilterWithSearch)) {
      if (typeof filter === 'string') return filter
      if (isSearch(filter) && !this.services.search.isEnabled) return 'unsupported: search is turned off on this relay'
      filters.push(filter)
    }
    const asked = filters.flatMap(({ kinds }) => (kinds ? [...kinds] : [-1]))
    const hidden = this.viewer.pubkeys.length > 0 ? 0 : asked.filter((kind) => PRIVATE_KINDS.includes(kind)).length
    if (hidden > 0) this.sendChallenge()
    if (hidden > 0 && hidden === asked.length) return 'auth-required: private events go to their author and recipients'
    return filters
  }

  private takeEvent(verb: 'EVENT' | 'AUTH', given: unknown, bytes: number): void {
    const id = (given as { id?: unknown } | null | undefined)?.id
    if (typeof id !== 'string' || id.length > 64) {
      this.notice(`${verb} takes an event, with an id of 64 hex digits`)
      return
    }
    const answer = (ok: boolean, message: string): void => this.wire.send(['OK', id, ok, message])
    const verdict = this.client.isFlooding ? undefined : verifyEvent(given)
    if (!verdict?.ok) answer(false, verdict ? `invalid: ${verdict.reason}` : FLOODING)
    else if (verb === 'AUTH') answer(...this.logIn(verdict.event))
    else void this.write(verdict.event, bytes).then(({ ok, message }) => answer(ok, message))
  }

  private logIn(event: NostrEvent): [ok: boolean, message: string] {
    const { pubkeys } = this.viewer
    const fault = loginFault(event, { challenge: this.challenge, hosts: this.endpoint.hosts, now: now() })
    if (fault) return [false, `invalid: ${fault}`]
    if (pubkeys.includes(event.pubkey)) return [true, '']
    if (pubkeys.length >= LIMITS.logins) return [false, `restricted: ${LIMITS.logins} keys at most on one connection`]
    pubkeys.push(event.pubkey)
    return [true, '']
  }

  private async write(event: NostrEvent, bytes: number): ReturnType<Accept> {
    if ((expirationOf(event) ?? Infinity) <= now()) return { ok: false, message: 'invalid: the event has expired' }
    if (isProtected(event) && !this.viewer.pubkeys.includes(event.pubkey)) {
      this.sendChallenge()
      return { ok: false, message: 'auth-required: only its author may publish a protected event' }
    }
    const held = 1024 + 2 * bytes
    if (!this.reads.requests.grow(held))
      return { ok: false, message: 'rate-limited: too many events are waiting; slow down' }
    this.wire.hold('writes', ++this.pendingWrites >= LIMITS.pendingWrites)
    try {
      return await this.services.accept(event)
    } catch (error) {
      return { ok: false, message: this.services.explain(error) }
    } finally {
      this.reads.requests.shrink(held)
      this.wire.hold('writes', --this.pendingWrites >= LIMITS.pendingWrites)
    }
  }
}
