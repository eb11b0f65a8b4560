import { Counter, Gauge } from 'prom-client'
import { type Place, placeName } from '../../config/dataset-place.js'
import type { AwsSettings } from '../../config/environment.js'
import type { Context } from '../../context.js'
import { type Cursor, MANIFEST } from '../../dataset/manifest.js'
import { openTarget } from '../../dataset/open-target.js'
import type { Background } from '../../runtime/background.js'
import { HOUR, now } from '../../runtime/clock.js'
import { type Component, degradedBy, type Health, type ReportsHealth } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import type { Next } from '../../runtime/loop.js'
import { Problem } from '../../runtime/problem.js'
import { abortable } from '../../runtime/signals.js'
import { isOutage } from '../../store/database.js'
import { AWAITED_CHANNEL, holdFor, noteTrouble, readHold, troubleText } from '../../store/dataset/hold.js'
import { type Entry, hasBansAfter, pruneLedger, readEntries, readHeads } from '../../store/dataset/ledger.js'
import { ERASURES_CHANNEL } from '../../store/erasure/erasing.js'
import { hiddenBy, type RunOrder, runDataset } from './run.js'

const EVERY_MS = 30_000
const REST_MS = 200
/** While another process writes. */
const RETRY_MS = 1000

/** Keeps the dataset at `dataset.to` up with the archive. Without one, it only tidies up after the command's. */
export class ContinuousDataset implements Component, ReportsHealth {
  private readonly log: Logger
  private readonly written: Counter<'table'>
  private readonly unwritten: Gauge
  private background?: Background
  private trouble: string | null = null

  constructor(
    private readonly context: Context,
    private readonly aws: AwsSettings,
  ) {
    this.log = context.log.child({ component: 'dataset' })
    const registers = [context.metrics]
    this.written = new Counter({
      name: 'relaysonde_dataset_rows_total',
      help: 'Rows that this process added to the dataset, by table',
      labelNames: ['table'],
      registers,
    })
    this.unwritten = new Gauge({
      name: 'relaysonde_dataset_unwritten',
      help: 'Events that have yet to be written to the dataset, at most',
      registers,
    })
  }

  async enable(): Promise<void> {
    const { archive, db, supervisor } = this.context
    const place = archive.datasetPlace
    await holdFor(db.sql, place ? placeName(place) : null)
    const background = supervisor.begin('dataset')
    this.background = background
    background.loop({ name: 'forgetting old datasets', everyMs: HOUR * 1000, step: () => pruneLedger(db.sql) })
    if (!place) return
    background.loop({
      name: 'writing the dataset',
      everyMs: EVERY_MS,
      restMs: REST_MS,
      wakeOn: [AWAITED_CHANNEL, ERASURES_CHANNEL],
      step: (signal) => this.step(place, signal).catch((error) => this.fail(place, error, signal)),
    })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background?.stop(deadline)
  }

  health(): Health {
    return degradedBy(this.trouble === null ? undefined : troubleText(this.trouble))
  }

  private async step(place: Place, signal: AbortSignal): Promise<Next | undefined> {
    const { context, aws } = this
    const work = await this.due(place, signal)
    if (!work) return undefined
    const summary = await runDataset(context, { place, aws, work }, signal)
    if (!summary) return { waitMs: RETRY_MS }
    const { added, erased } = summary
    if (this.trouble !== null) this.log.info('the dataset is written again')
    this.trouble = null
    for (const [table, rows] of Object.entries(added)) this.written.inc({ table }, rows)
    this.log[erased > 0 ? 'info' : 'debug']({ added, erased }, 'wrote the dataset')
    await this.progress(place)
    context.archive.noteDatasetWritten()
    return undefined
  }

  private async progress(place: Place): Promise<{ entry?: Entry; heads: Cursor }> {
    const { sql } = this.context.db
    const entry = (await readEntries(sql)).find((each) => each.place === placeName(place))
    const heads = await readHeads(sql)
    this.unwritten.set(Math.max(0, heads.seq - (entry?.cursor.seq ?? 0)))
    return { entry, heads }
  }

  /** Undefined if no run is needed. A run with no work shows whether the target is well. */
  private async due(place: Place, signal: AbortSignal): Promise<RunOrder['work']> {
    const { config, db } = this.context
    await holdFor(db.sql, placeName(place))
    const { trouble = null, isAwaited = false } = (await readHold(db.sql)) ?? {}
    this.trouble = trouble
    const { entry, heads } = await this.progress(place)
    // Only doing the work shows that a full target has room again.
    if (!entry?.isMade || trouble !== null) return { erase: true, write: true }
    const { cursor, expiresAt, hidden, writeAfter, eraseAfter } = entry
    const hasNews = heads.seq > cursor.seq || heads.sighting > cursor.sighting || heads.check > cursor.check
    const hasMarks = heads.mark > cursor.mark || (expiresAt ?? Infinity) <= now()
    const write = isAwaited || (hasNews && now() >= writeAfter)
    const erase = hasMarks && (now() >= eraseAfter || (await hasBansAfter(db.sql, cursor.mark)))
    const isThere = (): Promise<unknown> => abortable(openTarget(place, this.aws).readWhole(MANIFEST), signal)
    return write || erase || hidden !== hiddenBy(config) || !(await isThere()) ? { erase, write } : undefined
  }

  /** Tells the other processes too, so that rolling does not wait in vain. */
  private async fail(place: Place, error: unknown, signal: AbortSignal): Promise<never> {
    if (!signal.aborted && !isOutage(error)) {
      this.trouble = error instanceof Problem ? error.message : 'the log has the cause'
      await noteTrouble(this.context.db.sql, placeName(place), this.trouble)
    }
    throw error
  }
}
