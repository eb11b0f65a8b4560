// One visit to one relay for all the standing backups that it serves, over one connection.
import { kindClass, type NostrEvent } from '../../../nostr/event.js'
import { IdMarks } from '../../../nostr/id-marks.js'
import { FOLLOW_LIST } from '../../../nostr/relay-list.js'
import { Backlog } from '../../../relay-client/backlog.js'
import { Halt } from '../../../relay-client/halt.js'
import type { Relay } from '../../../relay-client/relay.js'
import { chunks } from '../../../runtime/chunks.js'
import { HOUR, MINUTE, now } from '../../../runtime/clock.js'
import { Problem } from '../../../runtime/problem.js'
import { forCustomer } from '../../../store/archive/owner.js'
import { releaseCopies } from '../../../store/archive/provenance.js'
import { type Reading, readingOf, renewReadings } from '../../../store/backup/readings.js'
import { markNews } from '../../../store/backup/standing.js'
import {
  currentAmong,
  followsDate,
  markBehind,
  markChecked,
  markVisited,
  type Tenant,
  tenantsOf,
} from '../../../store/backup/standing-relays.js'
import { READING_SECONDS } from '../backup.js'
import { homeSpelling, type ReadingResources, type RelayRead, readRelay } from '../read-relay.js'

/** For clocks that are behind, and events that are slow to arrive. */
const OVERLAP_SECONDS = 10 * MINUTE
/** Any relay takes a list of so many authors, or says that it does not. */
const AUTHORS = 250
const MAX_CHECKS = 100
/** A page with fewer events was not cut short. */
const SMALL_PAGE = 20

export class Visit {
  private readonly relay: Relay

  constructor(
    private readonly resources: ReadingResources,
    private readonly url: string,
    private readonly signal: AbortSignal,
  ) {
    const home = homeSpelling(resources.context, url)
    const target = { url: home ?? url, trusted: home !== undefined }
    this.relay = resources.context.relays.to(target, { signal, private: true })
  }

  /** Fetches what is new, and checks for losses those who were last checked by `checkedBy`. */
  async run(checkedBy: number): Promise<void> {
    const { sql } = this.resources.context.db
    const [tenants, at] = [await tenantsOf(sql, this.url), now()]
    const authors = tenants.map(({ author }) => author)
    try {
      const news = await this.news(tenants)
      this.signal.throwIfAborted()
      for (const tenant of tenants) {
        const events = news?.get(tenant.author)
        if (events) await this.fetchNews(tenant, events)
      }
      await markVisited(sql, this.url, authors, at, news !== undefined)
      const due = news ? (await tenantsOf(sql, this.url)).filter(({ checkedAt }) => checkedAt <= checkedBy) : []
      for (const tenant of due.slice(0, MAX_CHECKS)) if (!(await this.check(tenant))) break
    } finally {
      this.relay.close()
    }
  }

  /** Some of the new events of each person who has any; undefined if the relay does not answer. */
  private async news(tenants: Tenant[]): Promise<Map<string, NostrEvent[]> | undefined> {
    const found = new Map<string, NostrEvent[]>()
    for (const some of chunks(tenants, AUTHORS)) {
      const since = Math.min(...some.map(({ answeredAt }) => answeredAt)) - OVERLAP_SECONDS
      for (let authors = some.map(({ author }) => author); authors.length > 0; ) {
        // What is dated far ahead would come again at every visit.
        const events = await this.relay.query({ authors, since, until: now() + HOUR })
        if (!events) return undefined
        for (const event of events) found.set(event.pubkey, [...(found.get(event.pubkey) ?? []), event])
        // A few busy people may have filled the page.
        authors = events.length < SMALL_PAGE ? [] : authors.filter((author) => !found.has(author))
      }
    }
    return found
  }

  private async fetchNews(tenant: Tenant, events: NostrEvent[]): Promise<void> {
    const { sql } = this.resources.context.db
    const { held = IdMarks.NONE } = (await readingOf(sql, { author: tenant.author, url: this.url })) ?? {}
    const unseen = events.filter(({ id, kind }) => kindClass(kind) !== 'ephemeral' && !held.has(id))
    if (unseen.length === 0) return
    const since = Math.min(tenant.answeredAt - OVERLAP_SECONDS, ...unseen.map((event) => event.created_at))
    const read = await this.read(tenant, since)
    if (!read || read.reason !== undefined) await markBehind(sql, this.url, tenant.author)
  }

  /** Reads the person's events again only if the relay gives a sign that they have changed. False if it stops answering. */
  private async check(tenant: Tenant): Promise<boolean> {
    const { sql } = this.resources.context.db
    const { author } = tenant
    const source = { author, url: this.url }
    // A wipe that a wrong clock has dated back is in no page of new events, and changes no count.
    const since = (await followsDate(sql, author)) + 1
    const newer = await this.relay.query({ kinds: [FOLLOW_LIST], authors: [author], since, limit: 1 })
    this.signal.throwIfAborted()
    if (!newer) return false
    await this.fetchNews(tenant, newer)

    let reading = await readingOf(sql, source)
    const count = await this.count(author)
    const surplusOver = async (held = IdMarks.NONE): Promise<number | null> =>
      count === undefined ? null : count - (await currentAmong(sql, author, held)).events
    let surplus = await surplusOver(reading?.held)
    let isBehind = false
    if (await this.mayHaveChanged(tenant, reading, surplus)) {
      const read = await this.read(tenant, 'beginning')
      isBehind = !read || (read.reason !== undefined && read.seen.size === 0)
      reading = read?.reading ?? reading
      surplus = await surplusOver(reading?.held)
    }
    const { lasting: lost } = await currentAmong(sql, author, reading?.lost ?? IdMarks.NONE)
    await markChecked(sql, this.url, author, { isBehind, surplus, lost })
    await renewReadings(sql, [source])
    return true
  }

  private async mayHaveChanged(tenant: Tenant, reading: Reading | undefined, surplus: number | null): Promise<boolean> {
    const wasRestoredTo = reading !== undefined && reading.beganAt === 0 && reading.lost.size > 0
    if (tenant.isBehind || wasRestoredTo) return true
    // Relays also count what they send to nobody. Only a count that is too low for what was seen says nothing.
    if (surplus !== null && surplus !== (tenant.surplus ?? 0)) return true
    if (!reading || (surplus !== null && surplus >= 0)) return false
    if (reading.isCompared) return true
    const { sample } = await currentAmong(this.resources.context.db.sql, tenant.author, reading.held)
    const held = sample.length > 0 ? await this.relay.query({ ids: sample, limit: sample.length }) : []
    return held !== undefined && held.length < sample.length
  }

  /** By NIP-45. */
  private count(author: string): Promise<number | undefined> {
    const reader = this.relay.reader({ authors: [author] }, new Backlog([], { take: () => {} }))
    return reader
      .count({ since: 1, until: now() + MINUTE })
      .catch((error) => (error instanceof Halt ? undefined : Promise.reject(error)))
  }

  /** Undefined if the operator has blocked the relay. */
  private async read({ author, isListed }: Tenant, from: 'beginning' | number): Promise<RelayRead | undefined> {
    const { url, signal } = this
    const { sql } = this.resources.context.db
    const owner = forCustomer(author, READING_SECONDS)
    try {
      const order = { author, url, from, owner, isPrivate: true, isPubliclyNamed: isListed, signal }
      const read = await readRelay(this.resources, order)
      if (read.stored > 0 || from !== 'beginning') await markNews(sql, author)
      return read
    } catch (error) {
      if (error instanceof Problem && error.code === 'blocked') return undefined
      throw error
    } finally {
      await releaseCopies(sql, owner)
    }
  }
}
