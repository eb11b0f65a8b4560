import type NDK from '@nostr-dev-kit/ndk'
import type { NDKFilter, NDKSubscription } from '@nostr-dev-kit/ndk'
import type { Filter } from 'nostr-tools/filter'
import type { RelayConnection } from '../../net/relay-connection.js'
import { readAllStored, readStored } from '../../net/stored-events.js'
import { type NostrEvent, tagValues } from '../../nostr/event.js'
import { verifyEvent } from '../../nostr/verify.js'
import { ZAP_RECEIPT_KIND } from '../../nostr/zap.js'
import { createNdk } from '../../relay-client/ndk.js'
import { backoff, MINUTE, now } from '../../runtime/clock.js'
import type { Health } from '../../runtime/component.js'
import { publicUrl } from '../../runtime/secrets.js'
import { knownJobIds, openEventIds } from '../../store/jobs/jobs.js'
import type { Context } from '../context.js'
import { DELETION_KIND } from './cancellation.js'
import { MAX_AGE_SECONDS, MAX_AHEAD_SECONDS, type RequestGate } from './request-gate.js'

/** Subscribing anew finds a relay that dropped the subscription in silence, and empties NDK's list of seen events. */
const RENEW_SECONDS = 5 * MINUTE
/** What fits in a relay's 128 KiB message, in filters of a size that relays take. */
const MAX_FOLLOWED = 1000
const IDS_PER_FILTER = 250
const REFOLLOW_MS = 5000

interface HomeRelay {
  url: string
  connection?: RelayConnection
  isInTrouble: boolean
  /** The date from which its stored requests still have to be read. */
  owedSince?: number
  isCatchingUp: boolean
  failures: number
  retryAt: number
}

/** Listens on the home relays for requests, and for the cancellations and zaps of open jobs. */
export class Inbox {
  private readonly relays: HomeRelay[]
  private readonly ndk: NDK
  private requests?: NDKSubscription
  private followUps?: NDKSubscription
  /** The ids that `followUps` asks for; undefined when it has to be made anew. */
  private followed?: string
  private refollow?: NodeJS.Timeout
  private renewedAt = 0

  constructor(
    private readonly context: Context,
    private readonly kinds: number[],
    private readonly gate: RequestGate,
    /** Rejects if the event could not be dealt with. */
    private readonly accept: (event: NostrEvent, isLate: boolean) => Promise<unknown>,
    private readonly signal: AbortSignal,
  ) {
    const { config, dialer, signer } = context
    this.ndk = createNdk(config.nostr.relays, {
      dialer,
      signer,
      signal,
      isKnown: (id) => gate.has(id),
      onListening: (connection) => this.listening(connection),
      onLost: (url, reason) => this.lost(url, reason),
    })
    const fresh = { isInTrouble: false, isCatchingUp: false, failures: 0, retryAt: 0 }
    this.relays = [...this.ndk.pool.relays.keys()].map((url) => ({ url, ...fresh }))
  }

  async open(): Promise<void> {
    await Promise.all([...this.ndk.pool.relays.values()].map((relay) => relay.connect()))
    if (this.relays.length > 0) this.renew()
  }

  /** The connections that are open now. */
  get connections(): RelayConnection[] {
    return this.relays.flatMap(({ connection }) => connection ?? [])
  }

  /** One page from each home relay. `isWhole` is false if one of them gave no answer. */
  async stored(filter: Filter): Promise<{ events: NostrEvent[]; isWhole: boolean }> {
    const reading = { signer: this.context.signer, signal: this.signal }
    const pages = await Promise.all(
      this.relays.map(({ connection }) => connection && readStored(connection, filter, reading)),
    )
    return { events: pages.flatMap((page) => page ?? []), isWhole: !pages.includes(undefined) }
  }

  health(): Health {
    const relays = this.relays.map(({ url, connection }) => ({ url: publicUrl(url), connected: Boolean(connection) }))
    const away = this.relays.filter(({ isInTrouble }) => isInTrouble).map(({ url }) => publicUrl(url))
    return away.length > 0
      ? { status: 'degraded', detail: `cannot listen on ${away.join(', ')}`, relays }
      : { status: 'ok', relays }
  }

  /** To be called about once a second. */
  async tend(): Promise<void> {
    if (this.relays.length === 0) return
    if (now() - this.renewedAt >= RENEW_SECONDS) {
      this.renew()
      for (const relay of this.relays) owe(relay, 2 * RENEW_SECONDS)
    }
    for (const relay of this.relays) void this.catchUp(relay)
    this.follow(await openEventIds(this.context.db.sql, MAX_FOLLOWED))
  }

  private subscribe(filters: NDKFilter[], onFailure: () => void): NDKSubscription {
    return this.ndk.subscribe(filters, {
      groupable: false,
      skipVerification: true,
      skipValidation: true,
      onEvent: (event) => {
        this.accept(event.rawEvent(), false).catch((err) => {
          this.context.log.debug({ component: 'dvm', err }, 'an event will be read again')
          onFailure()
        })
      },
    })
  }

  private renew(): void {
    const previous = this.requests
    this.renewedAt = now()
    this.followed = undefined
    // No stored events: those are read page by page. No `since`: a customer's clock may be behind.
    this.requests = this.subscribe([{ kinds: this.kinds, limit: 0 }], () => {
      for (const relay of this.relays) owe(relay, MAX_AGE_SECONDS)
    })
    previous?.stop()
  }

  /** Neither a kind 5 nor a zap receipt has to name the bot's job kinds, so they are asked for by the ids they name. */
  private follow(ids: string[]): void {
    if (this.followed === ids.join() || this.signal.aborted) return
    const filters: NDKFilter[] = Array.from({ length: Math.ceil(ids.length / IDS_PER_FILTER) }, (_, index) => ({
      kinds: [DELETION_KIND, ZAP_RECEIPT_KIND],
      '#e': ids.slice(index * IDS_PER_FILTER, (index + 1) * IDS_PER_FILTER),
    }))
    // For those that the list has no room for: most clients do name the kind, and every receipt names the bot.
    if (ids.length === MAX_FOLLOWED) {
      filters.push({ kinds: [DELETION_KIND], '#k': this.kinds.map(String), limit: 0 })
      filters.push({ kinds: [ZAP_RECEIPT_KIND], '#p': [this.context.signer.pubkey], limit: 0 })
    }
    const askAgain = (): void => {
      this.refollow ??= setTimeout(() => {
        this.refollow = undefined
        this.followed = undefined
      }, REFOLLOW_MS).unref()
    }
    this.followUps?.stop()
    this.followed = ids.join()
    this.followUps = ids.length > 0 ? this.subscribe(filters, askAgain) : undefined
  }

  private listening(connection: RelayConnection): void {
    const relay = this.relays.find(({ url }) => url === connection.url)
    if (!relay) return
    relay.connection = connection
    relay.retryAt = 0
    owe(relay, MAX_AGE_SECONDS)
    void this.catchUp(relay)
  }

  private lost(url: string, reason: string): void {
    const relay = this.relays.find((home) => home.url === url)
    if (!relay) return
    if (relay.connection?.closeReason !== undefined) relay.connection = undefined
    if (!relay.isInTrouble) {
      const comfort = "It will be retried; until then jobs are taken on the other relays and on the bot's own"
      this.context.log.warn(
        { component: 'dvm' },
        `the home relay ${publicUrl(url)} is unreachable: ${reason}. ${comfort}`,
      )
    }
    relay.isInTrouble = true
  }

  private async catchUp(relay: HomeRelay): Promise<void> {
    const { connection, owedSince } = relay
    if (!connection || owedSince === undefined || relay.isCatchingUp || Date.now() < relay.retryAt) return
    const { log, signer } = this.context
    relay.isCatchingUp = true
    relay.owedSince = undefined
    try {
      const range = { filter: { kinds: this.kinds }, since: owedSince, until: now() + MAX_AHEAD_SECONDS }
      await readAllStored(connection, range, { signer, signal: this.signal }, (page) => this.takeLate(connection, page))
      if (relay.isInTrouble) log.info({ component: 'dvm' }, `listening on ${publicUrl(relay.url)} again`)
      relay.isInTrouble = false
      relay.failures = 0
    } catch (err) {
      log.debug({ component: 'dvm', err }, 'catching up will be tried again')
      owe(relay, now() - owedSince)
      relay.retryAt = Date.now() + backoff(relay.failures++, 500, 10_000)
    }
    relay.isCatchingUp = false
  }

  private async takeLate(connection: RelayConnection, page: NostrEvent[]): Promise<void> {
    const { db, signer } = this.context
    const unseen = page.filter(({ id }) => !this.gate.has(id))
    if (unseen.length === 0) return
    const known = await knownJobIds(
      db.sql,
      unseen.map(({ id }) => id),
    )
    for (const request of unseen) if (known.has(request.id)) this.gate.recall(request)
    const fresh = unseen.filter((request) => !known.has(request.id) && verifyEvent(request).ok)
    if (fresh.length === 0) return
    const filter = { kinds: [DELETION_KIND], '#e': fresh.map(({ id }) => id) }
    const deletions = (await readStored(connection, filter, { signer, signal: this.signal })) ?? []
    const withdrawn = new Set(deletions.flatMap((event) => tagValues(event, 'e').map((id) => event.pubkey + id)))
    for (const request of fresh.toSorted((a, b) => a.created_at - b.created_at)) {
      this.signal.throwIfAborted()
      if (!withdrawn.has(request.pubkey + request.id)) await this.accept(request, true)
    }
  }
}

function owe(relay: HomeRelay, seconds: number): void {
  relay.owedSince = Math.max(now() - MAX_AGE_SECONDS, Math.min(relay.owedSince ?? Infinity, now() - seconds))
}
