import type { Mark } from '../store/erasure/marks.js'
import { Batch } from './batch.js'
import { Erasure, JUDGED, type Judged } from './erasure.js'
import { FileSet, readManifest, type Stored } from './file-set.js'
import { keyOf } from './keys.js'
import {
  type Cursor,
  type DataFile,
  emptyManifest,
  type Manifest,
  partitionOf,
  type TableName,
  tableOf,
} from './manifest.js'
import { nextMerge } from './merge-plan.js'
import { groupsOf, joined } from './parquet.js'
import { type CheckRecord, type EventRecord, type Records, type SightingRecord, TABLES, type Table } from './tables.js'
import type { Target } from './target.js'

/** The ids of erased events that are held at once. */
const MOST_IDS = 200_000

export type Rows = Record<TableName, number>

export interface Summary {
  /** What this run added, and the events that it erased. */
  added: Rows
  erased: number
  /** The whole dataset. */
  total: Rows & { files: number; bytes: number }
  /** When the next of its events expires. */
  expires: number | null
  /** What this run has fetched from the target. */
  bytesRead: number
}

/** The archive's side of a run. With an `id` that is not the dataset's, a new one begins, or an old one is adopted. */
export interface Beginning {
  id: string
  run: number
  cursor: Cursor
  /** The last seq that this run reads. */
  head: number
}

/** An event as `eventPage` gives it, with the `archive_relays` id and the time of each sighting. */
type ArchivedEvent = EventRecord & { seen: [relayId: number, at: number][] | null }

/** One run's changes to a dataset. It knows no database, and is meant to be called in a thread: see `DatasetThread`. */
export class DatasetWriter {
  private found?: Stored
  private begun?: { files: FileSet; batch: Batch; head: number }
  private relays = new Map<number, string>()
  private readonly added: Rows = { events: 0, sightings: 0, checks: 0 }
  private erased = 0

  constructor(private readonly target: Target) {}

  /** Changes nothing. Undefined if the target is empty. */
  async look(): Promise<Pick<Manifest, 'id' | 'run' | 'cursor'> | undefined> {
    this.found = await readManifest(this.target)
    if (!this.found) return undefined
    const { id, run, cursor } = this.found.manifest
    return { id, run, cursor }
  }

  /** `relays` has the URL of each relay that may be named. */
  async begin({ id, run, cursor, head }: Beginning, relays: Map<number, string>): Promise<void> {
    const files = new FileSet(this.target, this.found ?? { manifest: emptyManifest(id, cursor), version: null })
    const isAdopted = files.manifest.id !== id
    await files.recover(isAdopted)
    files.manifest.run = run
    if (isAdopted) {
      const adoptedUntil = [...files.of('sightings'), ...files.of('checks')].reduce(
        (at, { newest }) => Math.max(at, newest),
        0,
      )
      // Any event of this archive may be in any of those files.
      for (const file of files.manifest.files) file.head = 0
      await files.commit([], [], { id, cursor, adoptedUntil })
    } else if (!this.found) await files.commit([])
    this.relays = relays
    this.begun = { files, batch: new Batch(files, head), head }
  }

  /** Each `add` says whether it is time to `commit`. */
  addEvents(json: string): boolean {
    const { batch } = this.run
    const events: ArchivedEvent[] = JSON.parse(json)
    const sightings: SightingRecord[] = []
    for (const event of events) {
      event.first_seen = null
      for (const [relayId, seen_at] of event.seen ?? []) {
        const relay = this.relays.get(relayId)
        if (relay === undefined) continue
        sightings.push({ id: event.id, relay, seen_at })
        event.first_seen = Math.min(event.first_seen ?? seen_at, seen_at)
      }
    }
    batch.addEvents(events)
    return this.addSightings(sightings)
  }

  addSightings(sightings: SightingRecord[]): boolean {
    this.run.batch.add('sightings', sightings)
    return this.run.batch.isFull
  }

  addChecks(checks: CheckRecord[]): boolean {
    const { batch, files } = this.run
    const fresh = checks.filter(({ checked_at }) => checked_at > (files.manifest.adoptedUntil ?? -1))
    batch.add('checks', fresh)
    return batch.isFull
  }

  /** Writes what was added, together with how far the archive has now been read. */
  async commit(cursor: Cursor): Promise<void> {
    const { files, batch, head } = this.run
    this.run.batch = new Batch(files, head)
    const made = await batch.finish()
    await files.commit(made, [], { cursor })
    for (const { partition, rows } of made) this.added[tableOf(partition)] += rows
  }

  /** Writes files anew without the events that the marks are about or that have expired `at`, and without their sightings. */
  async erase(marks: Mark[], at: number): Promise<void> {
    const { files } = this.run
    const erasure = new Erasure(at)
    for (const mark of marks) erasure.add(mark)
    const events = files.of('events')
    const expiring = events.filter(({ expires = Infinity }) => expires <= at)
    const suspects = [...new Set([...expiring, ...(await files.having(erasure.keys, events))])]
    while (suspects.length > 0) {
      const ids = new Set<string>()
      const concerned: DataFile[] = []
      for (let file = suspects.shift(); file; file = ids.size < MOST_IDS ? suspects.shift() : undefined) {
        const before = ids.size
        for await (const rows of groupsOf<Judged>(files.open(file), [...JUDGED])) {
          for (const event of rows) if (erasure.covers(event)) ids.add(event.id)
        }
        if (ids.size > before) concerned.push(file)
      }
      // Sightings first: should this be cut short, only the events can tell which they are.
      for (const file of await files.having(new Set([...ids].map(keyOf)), files.of('sightings'))) {
        await this.replace(TABLES.sightings, [file], ({ id }) => !ids.has(id))
      }
      for (const file of concerned) await this.replace(TABLES.events, [file], ({ id }) => !ids.has(id))
      this.erased += ids.size
    }
  }

  /** Each relay that sightings or checks name, with the files that do. */
  async namedRelays(): Promise<Map<string, string[]>> {
    const { files } = this.run
    const named = new Map<string, string[]>()
    for (const file of [...files.of('sightings'), ...files.of('checks')]) {
      const relays = new Set<string>()
      for await (const rows of groupsOf<{ relay: string }>(files.open(file), ['relay'])) {
        for (const { relay } of rows) relays.add(relay)
      }
      for (const relay of relays) named.get(relay)?.push(file.name) ?? named.set(relay, [file.name])
    }
    return named
  }

  /** Writes these files anew without the rows about these relays. */
  async withdraw(relays: Set<string>, names: Set<string>): Promise<void> {
    for (const file of this.run.files.manifest.files.filter(({ name }) => names.has(name))) {
      const table = TABLES[tableOf(file.name)] as Table<Records['sightings' | 'checks']>
      await this.replace(table, [file], ({ relay }) => !relays.has(relay))
    }
  }

  /** Makes some small files into one, and says whether there were any. */
  async merge(): Promise<boolean> {
    const small = nextMerge(this.run.files.manifest.files) ?? []
    if (small[0]) await this.replace<unknown>(TABLES[tableOf(small[0].name)], small)
    return small.length > 0
  }

  summary(): Summary {
    const { manifest, bytesRead } = this.run.files
    const total = { events: 0, sightings: 0, checks: 0, files: manifest.files.length, bytes: 0 }
    let expires: number | null = null
    for (const file of manifest.files) {
      total[tableOf(file.name)] += file.rows
      total.bytes += file.bytes
      if (file.expires !== undefined) expires = Math.min(expires ?? file.expires, file.expires)
    }
    return { added: this.added, erased: this.erased, total, expires, bytesRead }
  }

  /** One commit that puts one file, or none if no row is left, in the place of `old` ones of one partition. */
  private async replace<Row>(table: Table<Row>, old: DataFile[], keeps?: (row: Row) => boolean): Promise<void> {
    const { files } = this.run
    const rest = await joined(table, files.load(old), keeps)
    const head = old.reduce((least, file) => Math.min(least, file.head), Infinity)
    await files.commit(rest ? [{ ...rest, partition: partitionOf(old[0] as DataFile), head }] : [], old)
  }

  private get run(): NonNullable<DatasetWriter['begun']> {
    if (!this.begun) throw new Error('the run has not begun')
    return this.begun
  }
}
