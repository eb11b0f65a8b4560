import { isUnlisted } from '../../net/unlisted.js'
import { IdMarks } from '../../nostr/id-marks.js'
import { countIds, digestOfPacked, idPages } from '../../nostr/packed-ids.js'
import { listedRelays, listOfRelays } from '../../nostr/relay-list.js'
import { hostOf, networkOf } from '../../nostr/relay-url.js'
import { invalidUrls, MAX_LEFT_OUT, type Search, searchRelayLists, validUrls } from '../../people/list-search.js'
import { wipeOf } from '../../people/list-versions.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { abortable, withSignal } from '../../runtime/signals.js'
import type { Backup } from '../../shapes/backup.js'
import type { LeftOut, Person } from '../../shapes/person.js'
import type { Standing } from '../../shares/standing.js'
import { forCustomer, OPERATOR, type Owner } from '../../store/archive/owner.js'
import { releaseCopies } from '../../store/archive/provenance.js'
import { STRANGER, type Viewer } from '../../store/archive/visibility.js'
import { holdingsOf, listsNamingRelays, readableRelays, relaysHolding } from '../../store/backup/backups.js'
import { pruneReadings } from '../../store/backup/readings.js'
import { homeSpelling, type ReadingResources, readRelay } from './read-relay.js'
import type { SyncShares } from './sync-shares.js'

export const KEEP_SECONDS = 30 * DAY
/** While the relays are read, which for a wide backup takes long. */
export const READING_SECONDS = 12 * HOUR
export const KEEP_BATCH = 5000
/** Lists are strangers' words, and may name any number of relays. As many again are named as left out. */
const MAX_RELAYS = 100

const namedIn = (lists: Parameters<typeof listedRelays>[0][]): string[] =>
  validUrls(lists.flatMap((list) => listedRelays(list).slice(0, 2 * MAX_RELAYS)))

/** In a report, in place of the URL of a home relay that the operator has unlisted. */
const UNLISTED = 'an unlisted relay'

export interface BackupOrder extends Search {
  person: Person
  /** Whose share of the archive and of the syncs it takes. The operator has none. */
  customer?: string
  standing?: Standing
  /** Further relays to ask, in their normal form. */
  also?: string[]
  /** Every readable relay too. */
  wide?: boolean
  /** Reads again what earlier backups have read. */
  full?: boolean
  kinds?: number[]
  /** Relays that have not answered by then are reported as not read. */
  patienceMs?: number
  isPrivate?: boolean
  onProgress?(progress: { read: number; relays: number; events: number; stored: number }): void
}

export interface BackupResources extends ReadingResources {
  shares: SyncShares
}

/** A relay as this backup saw it. */
interface View {
  url: string
  held: IdMarks
  /** What it was once seen to hold, and has let go while it kept others. */
  dropped: IdMarks
  /** Why it was not read whole. */
  unread?: string
  since?: number
}

export interface BackedUp {
  report: Omit<Backup, 'download'>
  /** Exactly the found events: packed and sorted. */
  ids: Buffer
  views: View[]
}

const notRead = (url: string, unread: string): View => ({ url, held: IdMarks.NONE, dropped: IdMarks.NONE, unread })

/** Paths of one server go down together, and so count as one copy. */
function riskOf(current: IdMarks, views: View[]): Pick<Backup, 'atRisk' | 'onlyHere'> {
  const servers = new Map<string, IdMarks>()
  for (const { url, held } of views) {
    const { host } = new URL(url)
    servers.set(host, held.or(servers.get(host) ?? IdMarks.NONE))
  }
  let [once, twice] = [IdMarks.NONE, IdMarks.NONE]
  for (const held of servers.values()) [once, twice] = [once.or(held), twice.or(held.and(once))]
  return { atRisk: current.without(twice).size, onlyHere: current.without(once).size }
}

/** Reads a person's events from their relays side by side. A list that turns up on one of them adds its own. */
class BackupRun {
  private readonly views = new Map<string, Promise<View>>()
  private readonly foundOn = new Map<string, number>()
  private readonly listed = new Map<string, 'now' | 'before'>()
  /** Those of `listed` that a list names which anyone can find. What an encrypted job reads on the others is restricted. */
  private readonly namedInPublic = new Set<string>()
  private readonly counts = { named: 0, read: 0 }
  private readonly storedFrom = new Map<string, number>()
  private readonly author: string
  readonly reader: Owner
  /** Who reads the report. The operator may know all that the author may. */
  private readonly viewer: Viewer
  private leftOut: LeftOut[] = []

  /** `patience` aborts with the order's signal, or when its time is up. */
  constructor(
    private readonly resources: BackupResources,
    private readonly order: BackupOrder,
    private readonly patience: AbortSignal,
  ) {
    this.author = order.person.pubkey
    const { customer = this.author, isPrivate } = order
    this.viewer = { pubkeys: isPrivate || order.customer === undefined ? [customer] : [] }
    this.reader = this.ownerFor(READING_SECONDS)
  }

  async run(): Promise<BackedUp> {
    const { config, db } = this.resources.context
    const { author, viewer } = this
    const views = await this.readAll()
    const limit = config.dvm.max_sync_events
    const { ids, publicIds, currentIds } = await holdingsOf(db.sql, { author, viewer, limit })
    const found = countIds(ids)
    const relays = this.rowsOf(views)
    const wipe = viewer.pubkeys.includes(author) && !this.order.kinds ? await wipeOf(db.sql, author) : undefined
    await pruneReadings(db.sql)
    const report = {
      pubkey: author,
      found,
      stored: this.stored,
      digest: digestOfPacked(ids),
      complete: relays.length > 0 && relays.every(({ complete }) => complete) && found < limit,
      relays,
      leftOut: this.leftOut.length > 0 ? this.leftOut : undefined,
      ...riskOf(IdMarks.ofPacked(currentIds), views),
      wiped: wipe && { id: wipe.before.id, entries: wipe.before.entries, left: wipe.current.entries },
      keptUntil: await this.keep(ids),
      public: { events: countIds(publicIds), digest: digestOfPacked(publicIds) },
    }
    return { report, ids, views }
  }

  private rowsOf(views: View[]): Backup['relays'] {
    const rank = ({ url }: View): number => ['now', 'before', undefined].indexOf(this.listed.get(url))
    return views
      .toSorted((a, b) => rank(a) - rank(b) || b.held.size - a.held.size)
      .map(({ url, held, unread, since }) => {
        const listed = this.listed.get(url)
        const row = { url, found: held.size, complete: unread === undefined, reason: unread, since, listed }
        const isSecret = !listed && isUnlisted(this.resources.context.config, url)
        return isSecret ? { ...row, url: UNLISTED, reason: unread && 'it could not be read whole' } : row
      })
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

  private async readAll(): Promise<View[]> {
    const { config, db, dialer } = this.resources.context
    const { person, also = [], wide } = this.order
    this.ask(validUrls(config.nostr.relays, 'typed'))
    await this.askListed()
    this.ask(also)
    const holding = await relaysHolding(db.sql, this.author, this.viewer, 2 * MAX_RELAYS)
    this.askNamed(validUrls([...person.hints, ...holding]))
    const unanswered = await this.askCollectors()
    if (wide) {
      const readable = await readableRelays(db.sql)
      this.ask(readable.filter((url) => dialer.networks.includes(networkOf(url)) && !dialer.screen(url)))
    }
    let views: View[] = []
    while (views.length < this.views.size) views = await abortable(Promise.all(this.views.values()), this.order.signal)
    // With no list in hand, one of these may hold the list that names all the rest.
    const missed = this.listed.size > 0 ? [] : unanswered.filter((url) => !this.views.has(url))
    return [...views, ...missed.map((url) => notRead(url, 'it did not answer when asked for a relay list'))]
  }

  /** Resolves to the relays that did not answer. */
  private async askCollectors(): Promise<string[]> {
    const { person, mayDial, signal } = this.order
    const search = { mayDial, signal, patience: this.patience }
    const { versions, holders, unanswered } = await searchRelayLists(this.resources.context, person, search)
    const named = namedIn(versions)
    for (const url of named) if (!this.listed.has(url)) this.listed.set(url, 'before')
    // A relay that only this job's input names may be a secret, and so may its lists.
    const hinted = validUrls(person.hints)
    if (holders.some((url) => !hinted.includes(url))) for (const url of named) this.namedInPublic.add(url)
    this.askNamed([...holders, ...named])
    return unanswered
  }

  private async askListed(): Promise<void> {
    const { sql } = this.resources.context.db
    const lists = await listsNamingRelays(sql, this.author, this.viewer)
    const open = this.order.isPrivate ? await listsNamingRelays(sql, this.author, STRANGER) : []
    for (const url of namedIn(open)) this.namedInPublic.add(url)
    const urls = namedIn(lists)
    const inForce = listOfRelays(lists)
    const entries = inForce ? listedRelays(inForce) : []
    const current = new Set(validUrls(entries))
    this.leftOut = invalidUrls(entries).slice(0, MAX_LEFT_OUT)
    for (const url of urls) this.listed.set(url, current.has(url) ? 'now' : 'before')
    this.askNamed(urls)
  }

  private askNamed(urls: string[]): void {
    for (const url of urls) {
      if (this.views.has(url) || ++this.counts.named > 2 * MAX_RELAYS) continue
      if (this.counts.named <= MAX_RELAYS) this.ask([url])
      else this.views.set(url, Promise.resolve(notRead(url, `left out: a backup asks ${MAX_RELAYS} named relays`)))
    }
  }

  private ask(urls: string[]): void {
    const { customer = '', standing, patienceMs = 0, signal } = this.order
    for (const url of urls) {
      if (this.views.has(url)) continue
      const reading = this.resources.shares.run(customer, () => this.read(url), standing)
      const view = abortable(reading, this.patience)
        .catch((error) => {
          if (error instanceof Problem && error.code === 'blocked') return notRead(url, `blocked: ${error.message}`)
          if (signal.aborted || !this.patience.aborted) throw error
          return notRead(url, `it was not read within ${patienceMs / 1000} s`)
        })
        .finally(() => this.counts.read++)
      // It is awaited only once the search for lists is over.
      view.catch(() => {})
      this.views.set(url, view)
      this.foundOn.set(url, 0)
    }
  }

  private async read(url: string): Promise<View> {
    const { context } = this.resources
    const { kinds, full, isPrivate, mayDial } = this.order
    this.patience.throwIfAborted()
    if (!context.dialer.screen(url, homeSpelling(context, url) !== undefined) && !mayDial(url)) {
      return notRead(url, `rate-limited: too many jobs are aimed at ${hostOf(url)}; try again in a minute`)
    }
    const { seen, reading, stored, reason, since } = await readRelay(this.resources, {
      author: this.author,
      url,
      owner: this.reader,
      from: full ? 'beginning' : 'unread',
      kinds,
      isPrivate,
      isPubliclyNamed: this.namedInPublic.has(url),
      onProgress: (found, storedSoFar) => this.noteProgress(url, found, storedSoFar),
      signal: this.patience,
    })
    this.storedFrom.set(url, stored)
    if (seen.size > 0) await this.askListed()
    this.noteProgress(url, seen.size, stored)
    return { url, held: seen, dropped: reading.dropped, unread: reason, since }
  }

  private get stored(): number {
    return [...this.storedFrom.values()].reduce((sum, count) => sum + count, 0)
  }

  private noteProgress(url: string, found: number, stored: number): void {
    this.storedFrom.set(url, stored)
    this.foundOn.set(url, found)
    const events = [...this.foundOn.values()].reduce((most, count) => Math.max(most, count))
    this.order.onProgress?.({ read: this.counts.read, relays: this.foundOn.size, events, stored: this.stored })
  }
}

export function backUp(resources: BackupResources, order: BackupOrder): Promise<BackedUp> {
  // When one reading throws, the others end with it.
  const ended = new AbortController()
  return withSignal({ parents: [order.signal, ended.signal], timeoutMs: order.patienceMs }, (patience) => {
    const backup = new BackupRun(resources, order, patience)
    return backup.run().finally(() => {
      ended.abort()
      return releaseCopies(resources.context.db.sql, backup.reader)
    })
  })
}
