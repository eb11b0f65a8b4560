// One run: what the command does once, and the bot again and again.
import { randomUUID } from 'node:crypto'
import { type Place, placeName } from '../../config/dataset-place.js'
import type { AwsSettings } from '../../config/environment.js'
import type { Config } from '../../config/schema.js'
import type { Context } from '../../context.js'
import type { Cursor } from '../../dataset/manifest.js'
import { DatasetThread, type Remote } from '../../dataset/thread.js'
import type { DatasetWriter, Summary } from '../../dataset/writer.js'
import { isDeniedHost } from '../../net/address-guard.js'
import { isUnlisted, unlistedRelays } from '../../net/unlisted.js'
import { hostOf } from '../../nostr/relay-url.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { noteTrouble } from '../../store/dataset/hold.js'
import {
  beginRun,
  type Entry,
  FORGET_AFTER_DAYS,
  noteCursor,
  noteHidden,
  noteRest,
  pruneLedger,
  readEntries,
} from '../../store/dataset/ledger.js'
import { checkPage, eventPage, lateSightingPage, listedRelays, type Page } from '../../store/dataset/pages.js'
import { lastMark, marksAfter } from '../../store/erasure/marks.js'

/** Each lot of marks costs one pass over the fingerprints. */
const MARKS_AT_ONCE = 50_000
/** What a bucket gives out costs money, so the bot rests until its reading comes to this many bytes a second. */
const READ_RATE = 200_000
const LONGEST_REST = { write: HOUR, erase: DAY }

const GONE = 'it is empty, but was written to before; bring it back, or run "relaysonde dataset" to begin anew'
const FOREIGN =
  `another database wrote it, or this one has been restored since, or has not written to it for ${FORGET_AFTER_DAYS} days; ` +
  'run "relaysonde dataset" with --adopt to go on with it from this one'

export interface RunOrder {
  place: Place
  aws: AwsSettings
  /** By default it does both. */
  work?: { erase: boolean; write: boolean }
  /** An empty place where a dataset was is taken as a wish for a new one, and not for a disk that is away. */
  mayBeginAnew?: boolean
  /** Goes on with the dataset as it is, whoever wrote it. */
  adopts?: boolean
  onProgress?(progress: { events: number; fraction?: number; note?: string }): void
}

/** What the config keeps from being named, as text that changes when that does. */
export const hiddenBy = (config: Config): string => JSON.stringify([unlistedRelays(config), config.network.deny_hosts])

/** Whoever calls `go` holds the lease: see `runDataset`. */
export class Run {
  private readonly name: string
  private cursor: Cursor = { seq: 0, sighting: 0, check: 0, mark: 0 }
  private isAhead = false
  private readonly verdicts = new Map<string, boolean>()

  constructor(
    private readonly context: Context,
    private readonly order: RunOrder,
    private readonly writer: Remote<DatasetWriter>,
  ) {
    this.name = placeName(order.place)
  }

  async go(): Promise<Summary> {
    const { sql } = this.context.db
    const { work = { erase: true, write: true } } = this.order
    const { hidden, ...entry } = await this.identify()
    this.cursor = entry.cursor
    const heads = await beginRun(sql, { ...entry, place: this.name })
    const relays = (await listedRelays(sql)).filter(([, url]) => this.mayName(url))
    await this.writer.begin({ ...entry, head: heads.seq }, new Map(relays))
    await this.confirm()
    // Erasing goes first: it must not wait for a long write, nor for room in the target.
    if (hidden !== hiddenBy(this.context.config)) await this.withdrawRelays()
    if (work.erase) await this.paced('erase', () => this.erase())
    if (work.write) await this.paced('write', () => this.write(heads))
    await pruneLedger(sql, entry.cursor.sighting)
    await noteTrouble(sql, this.name, null)
    return this.writer.summary()
  }

  private async identify(): Promise<Pick<Entry, 'id' | 'run' | 'cursor' | 'hidden'>> {
    const { db } = this.context
    const found = await this.writer.look()
    const entries = await readEntries(db.sql)
    const afresh = { id: randomUUID(), run: 1, cursor: this.cursor, hidden: null }
    if (!found) {
      const wasHere = entries.some(({ place, isMade }) => place === this.name && isMade)
      if (wasHere && !this.order.mayBeginAnew) throw new Problem('unavailable', GONE)
      return { ...afresh, cursor: { ...this.cursor, mark: await lastMark(db.sql) } }
    }
    if (this.order.adopts) return afresh
    // It may have been moved or copied from another place.
    const known = entries.filter(({ id }) => id === found.id)
    const lastRun = Math.max(...known.map(({ run }) => run))
    if (lastRun < found.run) throw new Problem('invalid', FOREIGN)
    return { ...found, run: lastRun + 1, hidden: known.find(({ place }) => place === this.name)?.hidden ?? null }
  }

  private mayName(url: string): boolean {
    const { config } = this.context
    const verdict =
      this.verdicts.get(url) ?? !(isUnlisted(config, url) || isDeniedHost(hostOf(url), config.network.deny_hosts))
    this.verdicts.set(url, verdict)
    return verdict
  }

  private async withdrawRelays(): Promise<void> {
    const hidden = [...(await this.writer.namedRelays())].filter(([url]) => !this.mayName(url))
    await this.writer.withdraw(new Set(hidden.map(([url]) => url)), new Set(hidden.flatMap(([, files]) => files)))
    await noteHidden(this.context.db.sql, this.name, hiddenBy(this.context.config))
  }

  private async erase(): Promise<void> {
    for (let count = MARKS_AT_ONCE; count === MARKS_AT_ONCE; ) {
      const marks = await marksAfter(this.context.db.sql, this.cursor.mark, MARKS_AT_ONCE)
      count = marks.length
      if (count > 0) this.order.onProgress?.({ events: 0, note: 'erasing' })
      await this.writer.erase(marks, now())
      this.advance('mark', marks.at(-1)?.mark ?? 0)
      await this.commit()
    }
  }

  private async write(heads: Omit<Cursor, 'mark'>): Promise<void> {
    const { sql } = this.context.db
    const { writer, order } = this
    const named = <Row extends { relay: string }>(rows: Row[]): Row[] => rows.filter(({ relay }) => this.mayName(relay))
    const first = this.cursor.seq
    let events = 0
    await this.copy(
      'sighting',
      heads.sighting,
      (cursor) => lateSightingPage(sql, cursor, heads.sighting),
      (rows) => writer.addSightings(named(rows)),
    )
    await this.copy(
      'check',
      heads.check,
      (cursor) => checkPage(sql, cursor, heads.check),
      (rows) => writer.addChecks(named(rows)),
    )
    await this.copy(
      'seq',
      heads.seq,
      (cursor) => eventPage(sql, cursor, heads.seq),
      ({ json, count }) => {
        events += count
        order.onProgress?.({ events, fraction: (this.cursor.seq - first) / (heads.seq - first) })
        return writer.addEvents(json)
      },
    )
    await this.commit()
    while (await writer.merge()) order.onProgress?.({ events, fraction: 1, note: 'merging small files' })
  }

  /** The next page is read while the thread works on this one. `add` says when to commit. */
  private async copy<Rows>(
    field: keyof Cursor,
    head: number,
    read: (cursor: Cursor) => Promise<Page<Rows>>,
    add: (rows: Rows) => Promise<boolean>,
  ): Promise<void> {
    const readOn = async (): Promise<Page<Rows> | undefined> =>
      this.cursor[field] < head ? read(this.cursor) : undefined
    for (let page = await readOn(); page; ) {
      this.advance(field, page.last)
      const [next, isFull] = await Promise.all([readOn(), add(page.rows)])
      if (isFull) await this.commit()
      page = next
    }
  }

  private advance(field: keyof Cursor, to: number): void {
    if (to <= this.cursor[field]) return
    this.cursor = { ...this.cursor, [field]: to }
    this.isAhead = true
  }

  private async commit(): Promise<void> {
    if (this.isAhead) await this.writer.commit(this.cursor)
    this.isAhead = false
    await this.confirm()
  }

  private async confirm(): Promise<void> {
    await noteCursor(this.context.db.sql, this.name, this.cursor, (await this.writer.summary()).expires)
  }

  private async paced(work: 'write' | 'erase', step: () => Promise<void>): Promise<void> {
    const before = await this.writer.summary()
    await step()
    const rest = Math.floor(((await this.writer.summary()).bytesRead - before.bytesRead) / READ_RATE)
    await noteRest(this.context.db.sql, this.name, work, now() + Math.min(rest, LONGEST_REST[work]))
  }
}

/** Resolves to undefined, and does nothing, while another run is under way in any process. */
export function runDataset(context: Context, order: RunOrder, signal: AbortSignal): Promise<Summary | undefined> {
  // One lease for all places, since two names can lead to the same.
  return context.cluster.withLease('dataset', signal, (held) => {
    const thread = new DatasetThread({ role: 'writer', place: order.place, aws: order.aws }, held)
    return new Run(context, order, thread.remote).go().finally(() => thread.end())
  })
}
