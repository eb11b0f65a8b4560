import { randomUUID } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import type { NostrEvent } from 'nostr-tools/core'
import type { Filter } from 'nostr-tools/filter'
import { isEphemeralKind } from 'nostr-tools/kinds'
import { getPow } from 'nostr-tools/nip13'
import type { WebSocket } from 'ws'
import { ITEM_BYTES } from '../../src/nostr/negentropy.js'
import { NegentropyResponder } from '../../src/nostr/negentropy-responder.js'
import { isGenuine } from './events.js'
import type { Message, Peer, RelayOptions } from './relay-options.js'
import type { RelayStore } from './relay-store.js'

/** What the connections of one relay share. */
export interface Shared {
  options: RelayOptions
  store: RelayStore
  url: string
  stats: { isBanned: boolean }
  nextRequest(): number
  overRate(message: Message): boolean
  broadcast(event: NostrEvent): number
}

const isBroad = (filter: Filter) => Object.keys(filter).every((key) => ['since', 'until', 'limit'].includes(key))

/** Events as a negentropy responder takes them. */
export function packItems(events: { id: string; created_at: number }[]) {
  const sorted = events
    .filter((event) => Number.isSafeInteger(event.created_at) && event.created_at >= 0)
    .sort((a, b) => a.created_at - b.created_at || (a.id < b.id ? -1 : 1))
  const items = Buffer.alloc(sorted.length * ITEM_BYTES)
  sorted.forEach((event, index) => {
    items.writeBigUInt64BE(BigInt(event.created_at), index * ITEM_BYTES)
    items.write(event.id, index * ITEM_BYTES + 8, 32, 'hex')
  })
  return items
}

export class ServedPeer implements Peer {
  readonly subscriptions = new Map<string, Filter[]>()
  pubkey: string | undefined
  silent = false
  private challenge: string | undefined
  private held: Message[] = []
  private reconciliations = new Map<string, NegentropyResponder>()

  constructor(
    readonly socket: WebSocket,
    readonly request: IncomingMessage,
    private relay: Shared,
  ) {
    const { auth, lateChallenge, challengeDelay } = relay.options
    if (!auth || lateChallenge) return
    if (challengeDelay) setTimeout(() => this.challenge ?? this.sendChallenge(), challengeDelay).unref()
    else this.sendChallenge()
  }

  send(message: Message) {
    const { silent, rewrite } = this.relay.options
    if (silent || this.silent) return
    for (const out of rewrite?.(message, this) ?? [message])
      this.socket.send(typeof out === 'string' ? out : JSON.stringify(out))
  }

  handle(message: Message) {
    const [verb, first, ...rest] = message
    const { delay, rateLimit, beforeLogin } = this.relay.options
    const after = (ms: number | undefined, work: () => void) => (ms ? setTimeout(work, ms).unref() : work())
    const needsLogin = verb === 'EVENT' ? 'write' : ['REQ', 'COUNT', 'NEG-OPEN'].includes(verb) ? 'read' : undefined

    if (verb === 'CLOSE') this.subscriptions.delete(first)
    else if (verb === 'NEG-CLOSE') this.reconciliations.delete(first)
    else if (verb === 'EVENT' && this.relay.stats.isBanned)
      this.refuse(message, 'banned: too many rate-limit violations, try again later')
    else if (this.relay.overRate(message))
      this.refuse(rateLimit?.notice ? ['NOTICE'] : message, 'rate-limited: slow down')
    else if (needsLogin && !this.pubkey && [needsLogin, 'all'].includes(this.relay.options.auth ?? '')) {
      if (!this.challenge) this.sendChallenge()
      if (beforeLogin === 'held') this.held.push(message)
      else if (beforeLogin) this.send(['NOTICE', "restricted: we can't serve unauthenticated users"])
      else this.refuse(message, 'auth-required: log in first')
    } else if (verb === 'EVENT') after(delay?.write, () => this.write(first))
    else if (verb === 'REQ') after(delay?.read, () => this.read(first, rest))
    else if (verb === 'COUNT') this.count(first, rest)
    else if (verb === 'AUTH') this.logIn(first)
    else if (verb === 'NEG-OPEN') after(delay?.read, () => this.openReconciliation(first, rest[0], rest[1]))
    else if (verb === 'NEG-MSG') this.reconcile(first, rest[0])
    else this.send(['NOTICE', `unknown message ${verb}`])
  }

  private refuse([verb, subject]: Message, why: string) {
    const reason = (this.relay.options.reasonPrefix ?? '') + why
    if (verb === 'EVENT' || verb === 'AUTH') this.send(['OK', subject.id, false, reason])
    else if (verb === 'NOTICE') this.send(['NOTICE', reason])
    else this.send([verb.startsWith('NEG') ? 'NEG-ERR' : 'CLOSED', subject, reason])
  }

  private sendChallenge() {
    this.challenge = randomUUID()
    this.send(['AUTH', this.challenge])
  }

  private logIn(event: NostrEvent) {
    const tag = (name: string) => event.tags.find((each) => each[0] === name)?.[1]
    const named = URL.canParse(tag('relay') ?? '') && new URL(tag('relay') ?? '').host === this.request.headers.host
    const isMisspelt = this.relay.options.exactAuthUrl && tag('relay') !== this.relay.url
    if (!isGenuine(event) || event.kind !== 22242 || tag('challenge') !== this.challenge || !named || isMisspelt)
      return this.refuse(['AUTH', event], 'invalid: wrong challenge, relay or signature')
    if (this.relay.options.members?.includes(event.pubkey) === false)
      return this.refuse(['AUTH', event], 'restricted: members only')
    this.pubkey = event.pubkey
    this.send(['OK', event.id, true, ''])
    for (const message of this.held.splice(0)) this.handle(message)
  }

  private write(event: NostrEvent) {
    const { write, payment, pow, verify = true, maxEventBytes } = this.relay.options
    const refuse = (reason: string) => this.refuse(['EVENT', event], reason)
    if (maxEventBytes && Buffer.byteLength(JSON.stringify(event)) > maxEventBytes) return refuse('invalid: too large')
    if (verify && !isGenuine(event)) return refuse('invalid: bad id or signature')
    if (payment) return refuse('restricted: payment required to write here')
    if (pow && getPow(event.id) < pow) return refuse(`pow: difficulty ${getPow(event.id)} is less than ${pow}`)
    const reason = typeof write === 'function' ? write(event) : undefined
    if (reason !== undefined) return refuse(reason)

    const isNew = isEphemeralKind(event.kind) || this.relay.store.write(event)
    const heard = isNew ? this.relay.broadcast(event) : 0
    if (write === 'mute' && isEphemeralKind(event.kind) && heard === 0) refuse('mute: no one was listening')
    else if (write === 'short') this.send(['OK', event.id, true])
    else if (write !== 'silent') this.send(['OK', event.id, true, isNew ? '' : 'duplicate: already have it'])
  }

  private read(id: string, filters: Filter[]) {
    const { options } = this.relay
    const refuse = (reason: string) => this.refuse(['REQ', id], reason)
    const fault = options.fault?.(this.relay.nextRequest(), filters)
    this.subscriptions.delete(id)
    if (options.refuseReads !== undefined) return refuse(options.refuseReads)
    if (this.subscriptions.size >= (options.maxSubscriptions ?? Infinity))
      return refuse('error: too many subscriptions')
    if (options.broad === 'refuse' && filters.some(isBroad)) return refuse('blocked: the filter is too broad')
    if (filters.some(({ kinds = [] }) => kinds.length > (options.maxKinds ?? Infinity)))
      return refuse('error: too many kinds')
    if (options.aboveCap === 'notice' && filters.some((filter) => (filter.limit ?? 0) > (options.cap ?? Infinity)))
      return this.refuse(['NOTICE'], `invalid: "limit" must be less than or equal to ${options.cap}`)
    if (options.longLists?.how === 'notice' && filters.some((filter) => this.isTooLong(filter)))
      return this.refuse(['NOTICE'], 'error: a list in the filter is too long')
    if (filters.some((filter) => this.isIgnored(filter))) return this.send(['EOSE', id])

    const pages = filters.map((filter) => this.page(filter))
    const events = [...new Set(pages.flatMap((page) => page.events))]
    this.request.socket.cork()
    for (const event of events.slice(0, fault?.after)) this.send(['EVENT', id, event])
    this.request.socket.uncork()

    if (fault?.how === 'drop') this.request.socket.end()
    else if (fault?.how === 'eose') this.send(['EOSE', id])
    else if (fault?.how === 'closed') refuse(fault.reason ?? 'error: the query was interrupted')
    else if (fault?.how === 'empty-closed' || (!fault && options.closedForEose)) this.send(['CLOSED', id, ''])
    else if (!fault) {
      this.subscriptions.set(id, filters)
      this.send(options.hints ? ['EOSE', id, [pages.some((page) => page.more) ? 'more' : 'finish']] : ['EOSE', id])
    }
  }

  private isTooLong({ kinds = [], authors = [] }: Filter) {
    const { longLists } = this.relay.options
    return kinds.length > (longLists?.kinds ?? Infinity) || authors.length > (longLists?.authors ?? Infinity)
  }

  private isIgnored(filter: Filter) {
    const { longLists, wantsTwoFields } = this.relay.options
    const fields = [filter.kinds, filter.authors, Object.keys(filter).some((key) => key[0] === '#')].filter(Boolean)
    return (
      (longLists?.how === 'empty' && this.isTooLong(filter)) || (wantsTwoFields && !filter.ids && fields.length < 2)
    )
  }

  private page(filter: Filter) {
    const { cap = Infinity, aboveCap, oldestFirst, broad, withheld, deleted, ignoresLimit } = this.relay.options
    const isSent = (event: NostrEvent) => !withheld?.kinds.includes(event.kind) && !deleted?.(event)
    if (broad === 'empty' && isBroad(filter)) return { events: [], more: this.find({ ...filter, limit: 1 }).length > 0 }
    const asked = ignoresLimit ? cap : (filter.limit ?? cap)
    const size = asked > cap && aboveCap === 'smaller' ? Math.ceil(cap * 0.75) : Math.min(asked, cap)
    const isReversed = oldestFirst && filter.limit === undefined
    const isSifted = withheld?.when === 'before'
    const matching = this.find({ ...filter, limit: isReversed || isSifted ? undefined : size + 1 })
    const found = isSifted ? matching.filter(isSent) : matching
    if (isReversed) found.reverse()
    return { events: found.slice(0, size).filter(isSent), more: found.length > size }
  }

  private find({ since, until, ...rest }: Filter) {
    const { exclusive, zeroIsUnbounded, hidesFromStrangers } = this.relay.options
    if ((hidesFromStrangers && !this.pubkey) || this.isIgnored(rest)) return []
    const { longLists } = this.relay.options
    for (const field of longLists?.how === 'cut' ? ['kinds', 'authors'] : [])
      if (rest[field]) rest[field] = rest[field].slice(0, longLists[field])
    if (until === 0 && zeroIsUnbounded) until = undefined
    if (since !== undefined && (exclusive === 'since' || exclusive === 'both')) since++
    if (until !== undefined && (exclusive === 'until' || exclusive === 'both')) until--
    return this.relay.store.find({ ...rest, since, until })
  }

  private count(id: string, filters: Filter[]) {
    const found = new Set(filters.flatMap((filter) => this.find({ ...filter, limit: undefined })))
    const { count, deleted } = this.relay.options
    if (count === 'unknown') this.send(['NOTICE', 'ERROR: unknown command'])
    else this.send(['COUNT', id, { count: count ? 0 : [...found].filter((event) => !deleted?.(event)).length }])
  }

  private openReconciliation(id: string, filter: Filter, message: string) {
    const { negentropy = 'notice', negentropyMax = Infinity, negentropyOmits: omits } = this.relay.options
    if (negentropy === 'ignore') return
    if (negentropy === 'notice') return this.send(['NOTICE', 'ERROR: bad msg: negentropy disabled'])
    const limit = omits === 'broad' ? (isBroad(filter) ? 0 : undefined) : omits
    const events = negentropy === 'real' ? this.find({ limit, ...filter }) : undefined
    if (!events || events.length > negentropyMax) return this.send(['NEG-ERR', id, 'blocked: too many query results'])
    this.reconciliations.set(id, new NegentropyResponder(packItems(events)))
    this.reconcile(id, message)
  }

  private reconcile(id: string, message: string) {
    const reply = this.reconciliations.get(id)?.respond(message)
    this.send(reply ? ['NEG-MSG', id, reply] : ['NEG-ERR', id, 'closed: no such subscription'])
  }
}
