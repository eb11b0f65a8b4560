import type { NostrEvent } from 'nostr-tools/core'
import type { Context } from '../../context.js'
import { hostKey } from '../../net/server-names.js'
import { Wakeup } from '../../runtime/clock.js'
import { type Destination, publish, withdrawReports } from '../../store/publishing/outbox.js'
import { putOffPaths } from '../../store/relays/check-schedule.js'
import { type CheckRecord, insertChecks } from '../../store/relays/checks.js'

const GATHER_MS = 200
/** Small enough that building the statement does not show in the round trips being measured. */
const MAX_BATCH = 50

/** A new kind 30166, the end of the one that is held, or no change. */
export type Report = NostrEvent | 'withdrawn' | undefined

interface Entry {
  record: CheckRecord
  report: Report
  resolve(): void
  reject(error: unknown): void
}

/** Commits checks in groups, each together with its kind 30166, so that neither exists without the other. */
export class Recorder {
  private readonly waiting: Entry[] = []
  private readonly hurry = new Wakeup()
  private isFlushing = false

  constructor(
    private readonly context: Pick<Context, 'db' | 'signer'>,
    private readonly relays: Destination[],
  ) {}

  /** Resolves once it is committed. The caller holds the relay's lease, so no group has two checks of one relay. */
  record(record: CheckRecord, report: Report, isUrgent: boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      this.waiting[isUrgent ? 'unshift' : 'push']({ record, report, resolve, reject })
      if (isUrgent || this.waiting.length >= MAX_BATCH) this.hurry.wake()
      if (!this.isFlushing) void this.flush()
    })
  }

  private async flush(): Promise<void> {
    this.isFlushing = true
    while (this.waiting.length > 0) {
      if (this.waiting.length < MAX_BATCH) await this.hurry.wait(GATHER_MS, new AbortController().signal)
      const group = this.waiting.splice(0, MAX_BATCH)
      try {
        await this.commit(group)
        for (const { resolve } of group) resolve()
      } catch (error) {
        for (const { reject } of group) reject(error)
      }
    }
    this.isFlushing = false
  }

  private async commit(group: Entry[]): Promise<void> {
    const records = group.map(({ record }) => record)
    const duds = records.filter(({ check, alias }) => (alias || check.online === false) && !check.url.endsWith('/'))
    const { db, signer } = this.context
    await db.sql.begin(async (tx) => {
      const stored = await insertChecks(tx, records)
      const publications = group.flatMap(({ record, report }) =>
        typeof report === 'object' && stored.has(record.check.url) ? { event: report, relays: this.relays } : [],
      )
      await publish(tx, publications)
      const withdrawn = group.flatMap(({ record, report }) => (report === 'withdrawn' ? record.check.url : []))
      await withdrawReports(
        tx,
        signer.pubkey,
        withdrawn.filter((url) => stored.has(url)),
      )
      await putOffPaths(
        tx,
        duds.map(({ check }) => hostKey(check.url)),
      )
    })
  }
}
