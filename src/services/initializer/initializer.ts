import type { Context } from '../../context.js'
import type { Component, Counts } from '../../runtime/component.js'
import { Problem } from '../../runtime/problem.js'
import { migrate, missingObjects } from '../../store/schema/migrations.js'
import { settleAudiences } from './audiences.js'
import { seedRelays } from './seed.js'
import { withdrawHidden } from './withdraw.js'

/** Brings the database up to date and makes sure that it is whole. Everything that uses a table waits for it. */
export class Initializer implements Component {
  private migrations = 0

  constructor(private readonly context: Context) {}

  async enable(): Promise<void> {
    const { db, log } = this.context
    const applied = await migrate(db.sql, db.url, {
      onProgress: (doing) => log.warn(`upgrading the database: ${doing}`),
    })
    if (applied.length > 0) log.info({ applied }, 'database migrated')
    this.migrations = applied.length
    const missing = await missingObjects(db.sql)
    if (missing.length > 0) {
      const mend = 'restore it from a backup, or create it again from the files in sql/'
      throw new Problem('unavailable', `the database lacks ${missing.join(', ')}; ${mend}`)
    }
  }

  disable(): void {
    this.migrations = 0
  }

  /** Brings the data in line with the config, and seeds. Commands that only borrow the database leave that out. */
  async runOnce(signal: AbortSignal): Promise<Counts> {
    await settleAudiences(this.context, signal)
    await withdrawHidden(this.context)
    return { migrations: this.migrations, ...(await seedRelays(this.context)) }
  }
}
