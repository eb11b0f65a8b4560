import { DAY } from '../runtime/clock.js'
import { Erasure, JUDGED, type Judged } from './erasure.js'
import type { FileSet, NewFile } from './file-set.js'
import { addressHash, deletedKeyOf, deletionTargets, keyOf } from './keys.js'
import { type DataFile, monthOf, type TableName, tableOf } from './manifest.js'
import { Draft, GROUP_BYTES, groupsOf, inMemory, joined } from './parquet.js'
import { type EventRecord, type Records, type SightingRecord, TABLES } from './tables.js'

/** With a row group on top, no file is larger than about 50 MB. */
const FULL = { bytes: 32_000_000, rows: 1_000_000 }
/** Of rows in memory, over all months. */
const MOST_PENDING = 1.5 * GROUP_BYTES

/** The new rows of one commit: a file for each table and month. */
export class Batch {
  private readonly drafts = new Map<string, Draft<unknown>>()
  private readonly months = new Map<number, string>()
  /** The fingerprints by which an earlier file would show that it has one of the events, or its deletion. */
  private readonly keys = new Set<number>()
  private rows = 0

  /** `head` is as in the manifest's files. */
  constructor(
    private readonly files: FileSet,
    private readonly head: number,
  ) {}

  get isFull(): boolean {
    return this.rows >= FULL.rows || this.sum(({ bytes }) => bytes) >= FULL.bytes
  }

  add<Name extends TableName>(name: Name, rows: Records[Name][]): void {
    const table = TABLES[name]
    for (const row of rows) {
      const partition = `${name}/month=${this.monthOf(table.dateOf(row))}`
      const draft = this.drafts.get(partition) ?? new Draft<unknown>(table)
      this.drafts.set(partition, draft)
      draft.add(row)
    }
    this.rows += rows.length
    while (this.sum(({ pendingBytes }) => pendingBytes) > MOST_PENDING) {
      const largest = [...this.drafts.values()].reduce((a, b) => (a.pendingBytes > b.pendingBytes ? a : b))
      largest.endGroup()
    }
  }

  addEvents(events: EventRecord[]): void {
    this.add('events', events)
    if (this.earlier(0).length === 0) return
    for (const event of events) {
      this.keys.add(keyOf(event.id)).add(deletedKeyOf(event.id))
      const address = addressHash(event)
      if (address) this.keys.add(deletedKeyOf(address))
    }
  }

  /** The files, without the events that the dataset has already or has a deletion of: the archive may have dropped either. */
  async finish(): Promise<NewFile[]> {
    const made = [...this.drafts].flatMap(([partition, draft]) => {
      const encoded = draft.finish()
      return encoded ? { ...encoded, partition, head: this.head } : []
    })
    const oldest = Math.min(
      ...made.filter(({ partition }) => tableOf(partition) === 'events').map((file) => file.oldest),
    )
    const { repeats, deletions } = await this.objections(oldest)
    if (repeats.size + deletions.keys.size === 0) return made

    const { adoptedUntil = -1 } = this.files.manifest
    const deleted = new Set<string>()
    const isNewEvent = (event: EventRecord): boolean => {
      if (deletions.covers(event)) deleted.add(event.id)
      return !deleted.has(event.id) && !repeats.has(event.id)
    }
    const isNewSighting = ({ id, seen_at }: SightingRecord): boolean =>
      !deleted.has(id) && !(repeats.has(id) && seen_at <= adoptedUntil)
    const kept = made.filter(({ partition }) => tableOf(partition) === 'checks')
    const sift = async <Name extends TableName>(name: Name, keeps: (row: Records[Name]) => boolean): Promise<void> => {
      for (const { partition, head, content } of made.filter((file) => tableOf(file.partition) === name)) {
        const rest = await joined(TABLES[name], [inMemory(partition, content)], keeps)
        if (rest) kept.push({ ...rest, partition, head })
      }
    }
    await sift('events', isNewEvent)
    await sift('sightings', isNewSighting)
    return kept
  }

  /** The files that were written before some of these events arrived, and reach up to the date `since`. */
  private earlier(since: number): DataFile[] {
    return this.files.of('events').filter(({ head, newest }) => head < this.head && newest >= since)
  }

  private async objections(oldest: number): Promise<{ repeats: Set<string>; deletions: Erasure }> {
    const repeats = new Set<string>()
    const deletions = new Erasure()
    for (const file of await this.files.having(this.keys, this.earlier(oldest))) {
      for await (const events of groupsOf<Judged>(this.files.open(file), [...JUDGED])) {
        for (const event of events) {
          const { id, pubkey, created_at: until } = event
          if (this.keys.has(keyOf(id))) repeats.add(id)
          for (const target of deletionTargets(event)) {
            if (this.keys.has(deletedKeyOf(target))) deletions.add({ mark: 0, type: 'deletion', pubkey, target, until })
          }
        }
      }
    }
    return { repeats, deletions }
  }

  private monthOf(seconds: number): string {
    const day = Math.floor(seconds / DAY)
    const month = this.months.get(day) ?? monthOf(seconds)
    this.months.set(day, month)
    return month
  }

  private sum(measure: (draft: Draft<unknown>) => number): number {
    return [...this.drafts.values()].reduce((total, draft) => total + measure(draft), 0)
  }
}
