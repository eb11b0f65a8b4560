import type { Filter } from 'nostr-tools/filter'
import type { Context } from '../../context.js'
import { type NostrEvent, tagValues } from '../../nostr/event.js'
import { ZAP_RECEIPT_KIND } from '../../nostr/zap.js'
import type { Follower, Following } from '../../relay-client/follower.js'
import type { Relay } from '../../relay-client/relay.js'
import type { Background } from '../../runtime/background.js'
import { chunks } from '../../runtime/chunks.js'
import { MINUTE } from '../../runtime/clock.js'
import type { Health } from '../../runtime/component.js'
import { publicUrl } from '../../runtime/secrets.js'
import { sharedController, withSignal } from '../../runtime/signals.js'
import { knownJobIds, openEventIds } from '../../store/jobs/jobs.js'
import { canonicalUrl } from '../../store/publishing/outbox.js'
import { DELETION_KIND } from './cancellation.js'
import { MAX_AGE_SECONDS, type Nip90Door } from './door.js'

/** What fits in a relay's 128 KiB message, in filters of a size that relays take. */
const MAX_FOLLOWED = 1000
const IDS_PER_FILTER = 250
/** A customer's clock may be behind, so after a break the whole hour is read again. */
const CATCH_UP = { reach: () => MAX_AGE_SECONDS, lateness: MAX_AGE_SECONDS, sweep: 5 * MINUTE }

interface HomeRelay {
  relay: Relay
  /** For all requests, and for those that name the bot: some relays confirm the first and never serve it. */
  followers: Follower[]
  /** Why neither is listening. */
  trouble?: string
}

/** Listens on the home relays for requests, and for the cancellations and zaps of open jobs. */
export class Inbox {
  private readonly homes: HomeRelay[]
  private followUps?: { ids: string; ending: AbortController }

  constructor(
    private readonly context: Context,
    private readonly door: Nip90Door,
    /** For jobs under other keys, which are heard only where a request names one. */
    others: Nip90Door,
    /** Rejects if the event could not be dealt with. */
    private readonly accept: (event: NostrEvent, isLate: boolean) => Promise<unknown>,
    private readonly background: Background,
  ) {
    const { signal } = background
    const kinds = door.jobs.map(({ kind }) => kind)
    const { config, relays, signer } = context
    const named = {
      kinds: [...new Set([...kinds, ...others.jobs.map(({ kind }) => kind)])],
      '#p': [signer.pubkey, ...others.providers],
    }
    const urls = new Map(config.nostr.relays.map((url) => [canonicalUrl(url), url]))
    this.homes = [...urls.values()].map((url) => {
      const relay = relays.to({ url, trusted: true }, { signer, signal, socket: { pingMs: 15_000 } })
      const following: Omit<Following, 'filters'> = {
        catchUp: CATCH_UP,
        isKnown: (id) => door.has(id),
        take: (events, isStored) => this.logged(isStored ? this.takeLate(relay, events) : this.take(events)),
        onChange: () => this.noteChange(home),
      }
      const filters = [{ kinds }, named]
      const home = { relay, followers: filters.map((filter) => relay.follower({ ...following, filters: [filter] })) }
      return home
    })
  }

  /** Listens until the background stops. */
  open(): void {
    for (const follower of this.homes.flatMap(({ followers }) => followers)) {
      void this.background.spawn('listening for requests', follower.run(this.background.signal))
    }
  }

  /** The home relays that have answered, and are still connected. */
  get reachable(): Relay[] {
    return this.homes.map(({ relay }) => relay).filter(({ session }) => session.isOpen && session.hasAnswered)
  }

  /** One page from each home relay. `isWhole` is false if one of them gave no answer. */
  async stored(filter: Filter): Promise<{ events: NostrEvent[]; isWhole: boolean }> {
    const pages = await Promise.all(
      this.homes.map(({ relay }) => (relay.session.isOpen ? relay.query(filter) : undefined)),
    )
    return { events: pages.flatMap((page) => page ?? []), isWhole: !pages.includes(undefined) }
  }

  health(): Health {
    const relays = this.homes.map((home) => ({ url: nameOf(home), connected: isListening(home) }))
    const deaf = this.homes.flatMap((home) => (home.trouble ? `${nameOf(home)} (${home.trouble})` : []))
    return deaf.length > 0
      ? { status: 'degraded', detail: `cannot listen on ${deaf.join(', ')}`, relays }
      : { status: 'ok', relays }
  }

  /**
   * To be called about once a second. Neither a kind 5 nor a zap receipt has to name the bot's job kinds, so they are
   * asked for by the ids that they name.
   */
  async tend(): Promise<void> {
    if (this.homes.length === 0) return
    const ids = await openEventIds(this.context.db.sql, MAX_FOLLOWED)
    if (this.followUps?.ids === ids.join() || this.background.signal.aborted) return
    const kinds = [DELETION_KIND, ZAP_RECEIPT_KIND]
    const filters: Following['filters'] = chunks(ids, IDS_PER_FILTER).map((some) => ({ kinds, '#e': some, limit: 500 }))
    // For those that the list has no room for: most clients do name the kind, and every receipt names the bot.
    if (ids.length === MAX_FOLLOWED) {
      filters.push({ kinds: [DELETION_KIND], '#k': this.door.jobs.map(({ kind }) => String(kind)) })
      filters.push({ kinds: [ZAP_RECEIPT_KIND], '#p': [this.context.signer.pubkey] })
    }
    this.followUps?.ending.abort()
    this.followUps = { ids: ids.join(), ending: sharedController() }
    const parents = [this.followUps.ending.signal, this.background.signal]
    for (const { relay } of ids.length > 0 ? this.homes : []) {
      const follower = relay.follower({ filters, take: (events) => this.logged(this.take(events)), renewMs: 60_000 })
      void this.background.spawn(
        'listening for cancellations and zaps',
        withSignal({ parents }, (signal) => follower.run(signal)),
      )
    }
  }

  private noteChange(home: HomeRelay): void {
    const { log } = this.context
    const troubles = home.followers.map(({ subscription }) => subscription.trouble)
    if (isListening(home)) {
      if (home.trouble) log.info({ component: 'dvm' }, `listening on ${nameOf(home)} again`)
      home.trouble = undefined
    } else if (troubles.every(Boolean)) {
      const state = home.relay.session.isOpen ? 'cannot be listened to' : 'is unreachable'
      const comfort = "It will be retried; until then jobs are taken on the other relays and on the bot's own"
      if (!home.trouble)
        log.warn({ component: 'dvm' }, `the home relay ${nameOf(home)} ${state}: ${troubles[1]}. ${comfort}`)
      home.trouble = troubles[1]
    }
  }

  private logged(taking: Promise<unknown>): Promise<unknown> {
    return taking.catch((error) => {
      this.background.report('taking a request', error)
      // So that the event is read again.
      throw error
    })
  }

  private take(events: NostrEvent[]): Promise<unknown> {
    return Promise.all(events.map((event) => this.accept(event, false)))
  }

  private async takeLate(relay: Relay, page: NostrEvent[]): Promise<void> {
    const known = await knownJobIds(
      this.context.db.sql,
      page.map(({ id }) => id),
    )
    for (const request of page) if (known.has(request.id) && !this.door.has(request.id)) this.door.recall(request)
    const fresh = page.filter((request) => !known.has(request.id))
    if (fresh.length === 0) return
    const deletions = (await relay.query({ kinds: [DELETION_KIND], '#e': fresh.map(({ id }) => id) })) ?? []
    const withdrawn = new Set(deletions.flatMap((event) => tagValues(event, 'e').map((id) => event.pubkey + id)))
    for (const request of fresh.toSorted((a, b) => a.created_at - b.created_at)) {
      this.background.signal.throwIfAborted()
      if (!withdrawn.has(request.pubkey + request.id)) await this.accept(request, true)
    }
  }
}

const nameOf = ({ relay }: HomeRelay): string => publicUrl(canonicalUrl(relay.url))
const isListening = ({ followers }: HomeRelay): boolean => followers.some((each) => each.subscription.isListening)
