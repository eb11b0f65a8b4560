import type { Gauge } from 'prom-client'
import { Halt } from '../../relay-client/halt.js'
import { storageRefusal } from '../../store/archive/storage.js'
import type { Context } from '../context.js'

const FRESH_MS = 1000
/** After the database has run out of space, nothing is tried for this long. */
const DISK_FULL_MS = 30_000

/** Whether archiving must pause. It says so in the log once, and again when it may go on. */
export class StorageWatch {
  refusal?: string
  private latest: Promise<void> = Promise.resolve()
  private freshUntil = 0

  constructor(
    private readonly context: Context,
    private readonly paused: Gauge,
  ) {}

  /** Throws a Halt while it must. */
  async check(): Promise<void> {
    const refusal = await this.look()
    if (refusal !== undefined) throw new Halt(refusal)
  }

  async look(): Promise<string | undefined> {
    if (performance.now() >= this.freshUntil) {
      this.freshUntil = performance.now() + FRESH_MS
      this.latest = storageRefusal(this.context.db.sql, this.context.config).then(
        (refusal) => this.note(refusal),
        // A database that is away is for the writers to deal with.
        (err) => this.context.log.debug({ err }, 'the size of the database is not known'),
      )
    }
    await this.latest
    return this.refusal
  }

  /** For a database on another machine, a failed write is the only sign. */
  noteDiskFull(): Halt {
    const refusal = "archiving is paused: the database's disk is full"
    this.freshUntil = performance.now() + DISK_FULL_MS
    this.note(refusal)
    return new Halt(refusal)
  }

  private note(refusal: string | undefined): void {
    if (refusal === this.refusal) return
    this.refusal = refusal
    this.paused.set(refusal === undefined ? 0 : 1)
    if (refusal === undefined) this.context.log.info({ component: 'synchronizer' }, 'archiving goes on')
    else this.context.log.warn({ component: 'synchronizer' }, refusal)
  }
}
