import type { Context } from '../../context.js'
import { countIds, digestOfPacked, idPages } from '../../nostr/packed-ids.js'
import { listedRelays, RELAY_LIST } from '../../nostr/relay-list.js'
import { hostOf, networkOf } from '../../nostr/relay-url.js'
import { invalidUrls, MAX_LEFT_OUT, type Search, searchLists, validUrls } from '../../people/list-search.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { abortable, withSignal } from '../../runtime/signals.js'
import type { Backup } from '../../shapes/backup.js'
import type { LeftOut, Person } from '../../shapes/person.js'
import { forCustomer, OPERATOR, type Owner } from '../../store/archive/owner.js'
import { releaseCopies } from '../../store/archive/provenance.js'
import type { Viewer } from '../../store/archive/visibility.js'
import {
  forgetReading,
  holdingsOf,
  listsNamingRelays,
  noteReading,
  readableRelays,
  relaysHolding,
  unreadSince,
} from '../../store/backup/backups.js'
import type { Synchronizer } from '../synchronizer/synchronizer.js'
import type { SyncShares } from './sync-shares.js'

const KEEP_SECONDS = 30 * DAY
/** While the relays are read, which for a wide backup takes long. */
const READING_SECONDS = 12 * HOUR
const KEEP_BATCH = 5000
/** Lists are strangers' words, and may name any number of relays. As many again are named as left out. */
const MAX_RELAYS = 100

export interface BackupOrder extends Search {
  person: Person
  /** Whose share of the archive and of the syncs it takes. The operator has none. */
  customer?: string
  /** Every readable relay too. */
  wide?: boolean
  /** Reads again what earlier backups have read. */
  full?: boolean
  kinds?: number[]
  isPrivate?: boolean
  onProgress?(progress: { read: number; relays: number; events: number }): void
}

export interface BackupResources {
  context: Context
  synchronizer: Pick<Synchronizer, 'syncRange'>
  shares: SyncShares
}

export interface BackedUp {
  report: Omit<Backup, 'download'>
  /** Exactly the found events: packed and sorted. */
  ids: Buffer
}

type Reading = Backup['relays'][number]

const unread = (url: string, reason: string): Reading => ({ url, found: 0, complete: false, reason })

/** Reads a person's events from their relays side by side. A list that turns up on one of them adds its own. */
class BackupRun {
  private readonly readings = new Map<string, Promise<Reading>>()
  private readonly foundOn = new Map<string, number>()
  private readonly listed = new Map<string, Reading['listed']>()
  private readonly counts = { named: 0, read: 0, stored: 0 }
  private readonly author: string
  readonly reader: Owner
  /** Who reads the report. The operator may know all that the author may. */
  private readonly viewer: Viewer
  /** The home relays as they are written, by their normal form. */
  private readonly home: Map<string, string>
  private leftOut: LeftOut[] = []

  constructor(
    private readonly resources: BackupResources,
    private readonly order: BackupOrder,
  ) {
    this.author = order.person.pubkey
    const { customer = this.author, isPrivate } = order
    this.viewer = { pubkeys: isPrivate || order.customer === undefined ? [customer] : [] }
    this.reader = this.ownerFor(READING_SECONDS)
    const { relays } = resources.context.config.nostr
    this.home = new Map(relays.flatMap((written) => validUrls([written], 'typed').map((url) => [url, written])))
  }

  async run(): Promise<BackedUp> {
    const { config, db } = this.resources.context
    const relays = await this.readAll()
    const living = relays.filter(({ complete, found }) => complete || found > 0).map(({ url }) => url)
    const limit = config.dvm.max_sync_events
    const { author } = this
    const { ids, publicIds, ...risk } = await holdingsOf(db.sql, { author, viewer: this.viewer, limit }, living)
    const found = countIds(ids)
    const report = {
      pubkey: author,
      found,
      stored: this.counts.stored,
      digest: digestOfPacked(ids),
      complete: relays.length > 0 && relays.every(({ complete }) => complete) && found < limit,
      relays,
      leftOut: this.leftOut.length > 0 ? this.leftOut : undefined,
      ...risk,
      keptUntil: await this.keep(ids),
      public: { events: countIds(publicIds), digest: digestOfPacked(publicIds) },
    }
    return { report, ids }
  }

  private ownerFor(seconds: number): Owner {
    return this.order.customer === undefined ? OPERATOR : forCustomer(this.order.customer, seconds)
  }

  /** Also those that no relay has any more. Gives the time until which all are safe: now, if the share is too small. */
  private async keep(ids: Buffer): Promise<number> {
    // A search for old versions is no backup.
    if (this.order.kinds) return now()
    const [keptUntil, owner] = [now() + KEEP_SECONDS, this.ownerFor(KEEP_SECONDS)]
    let refused = 0
    for (const page of idPages(ids, KEEP_BATCH)) refused += await this.resources.context.archive.keep(page, owner)
    return refused === 0 ? keptUntil : now()
  }

  private async readAll(): Promise<Reading[]> {
    const { context } = this.resources
    const { db, dialer } = context
    const { person, wide } = this.order
    this.ask([...this.home.keys()])
    await this.askListed()
    this.askNamed(
      validUrls([...person.hints, ...(await relaysHolding(db.sql, this.author, this.viewer, 2 * MAX_RELAYS))]),
    )
    const { versions, holders } = await searchLists(context, person, RELAY_LIST, this.order)
    this.askNamed([...holders, ...validUrls(versions.flatMap((list) => listedRelays(list)))])
    if (wide) {
      const readable = await readableRelays(db.sql)
      this.ask(readable.filter((url) => dialer.networks.includes(networkOf(url)) && !dialer.screen(url)))
    }
    let readings: Reading[] = []
    while (readings.length < this.readings.size) {
      readings = await abortable(Promise.all(this.readings.values()), this.order.signal)
    }
    const rank = ({ listed }: Reading): number => ['now', 'before', undefined].indexOf(listed)
    return readings
      .map((reading) => ({ ...reading, listed: this.listed.get(reading.url) }))
      .sort((a, b) => rank(a) - rank(b) || b.found - a.found)
  }

  private async askListed(): Promise<void> {
    const lists = await listsNamingRelays(this.resources.context.db.sql, this.author, this.viewer)
    const urls = validUrls(lists.flatMap((list) => listedRelays(list).slice(0, 2 * MAX_RELAYS)))
    const entries = lists[0]?.kind === RELAY_LIST ? listedRelays(lists[0]) : []
    const current = new Set(validUrls(entries))
    this.leftOut = invalidUrls(entries).slice(0, MAX_LEFT_OUT)
    for (const url of urls) this.listed.set(url, current.has(url) ? 'now' : 'before')
    this.askNamed(urls)
  }

  private askNamed(urls: string[]): void {
    for (const url of urls) {
      if (this.readings.has(url) || ++this.counts.named > 2 * MAX_RELAYS) continue
      if (this.counts.named <= MAX_RELAYS) this.ask([url])
      else this.readings.set(url, Promise.resolve(unread(url, `left out: a backup asks ${MAX_RELAYS} named relays`)))
    }
  }

  private ask(urls: string[]): void {
    for (const url of urls) {
      if (this.readings.has(url)) continue
      const reading = this.resources.shares
        .run(this.order.customer ?? '', () => this.read(url))
        .catch((error) => {
          if (error instanceof Problem && error.code === 'blocked') return unread(url, `blocked: ${error.message}`)
          throw error
        })
        .finally(() => this.counts.read++)
      // It is awaited only once the search for lists is over.
      reading.catch(() => {})
      this.readings.set(url, reading)
      this.foundOn.set(url, 0)
    }
  }

  private async read(url: string): Promise<Reading> {
    const { context, synchronizer } = this.resources
    const { config, db, dialer } = context
    const { kinds, full, isPrivate, mayDial, signal } = this.order
    signal.throwIfAborted()
    const home = this.home.get(url)
    if (!dialer.screen(url, home !== undefined) && !mayDial(url)) {
      return unread(url, `rate-limited: too many jobs are aimed at ${hostOf(url)}; try again in a minute`)
    }
    const source = { author: this.author, url }
    const since = full || kinds ? 0 : await unreadSince(db.sql, source)
    const { report } = await synchronizer.syncRange({
      url: home ?? url,
      trust: home !== undefined,
      // The customer must not read through the bot what only the bot may read.
      anonymous: true,
      owner: this.reader,
      since,
      kinds,
      authors: [this.author],
      maxEvents: config.dvm.max_sync_events,
      private: isPrivate,
      isPubliclyNamed: this.listed.has(url),
      onProgress: ({ found }) => this.noteProgress(url, found),
      signal,
    })
    this.counts.stored += report.stored
    if (report.found > 0) await this.askListed()
    const { complete, gaps, method } = report
    const held = complete && !kinds ? await noteReading(db.sql, source, report) : report.found
    // NIP-77 sends only what is new by itself, and also finds what came late.
    if (method === 'negentropy') await forgetReading(db.sql, source)
    this.noteProgress(url, report.found)
    const reason = [...new Set(gaps.map(({ reason }) => reason))].slice(0, 2).join('; ')
    return {
      url,
      found: since > 0 ? held : report.found,
      complete,
      reason: reason || undefined,
      since: since || undefined,
    }
  }

  private noteProgress(url: string, found: number): void {
    this.foundOn.set(url, found)
    const events = [...this.foundOn.values()].reduce((most, count) => Math.max(most, count))
    this.order.onProgress?.({ read: this.counts.read, relays: this.foundOn.size, events })
  }
}

export function backUp(resources: BackupResources, order: BackupOrder): Promise<BackedUp> {
  // When one reading throws, the others end with it.
  const ended = new AbortController()
  return withSignal({ parents: [order.signal, ended.signal] }, (signal) => {
    const backup = new BackupRun(resources, { ...order, signal })
    return backup.run().finally(() => {
      ended.abort()
      return releaseCopies(resources.context.db.sql, backup.reader)
    })
  })
}
