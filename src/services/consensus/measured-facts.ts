import type { Context } from '../../context.js'
import type { RelayFacts } from '../../shapes/relay-facts.js'
import { measureRelay } from '../../store/archive/relay-facts.js'

/** A result serves for this many times as long as it took, so asking again and again costs the database little. */
const REUSE = 100

/** What the archive shows of each relay, measured when it is asked for. */
export class MeasuredFacts {
  private readonly recent = new Map<string, Promise<RelayFacts>>()

  constructor(private readonly context: Pick<Context, 'db' | 'archive'>) {}

  of(url: string): Promise<RelayFacts> {
    const facts = this.recent.get(url) ?? this.measure(url)
    this.recent.set(url, facts)
    return facts
  }

  private async measure(url: string): Promise<RelayFacts> {
    const { db, archive } = this.context
    let reuseMs = 0
    try {
      const horizon = await archive.horizon()
      const startedAt = performance.now()
      const facts = await measureRelay(db.sql, url, horizon)
      if (Object.values(facts).some(Boolean)) reuseMs = Math.min(REUSE * (performance.now() - startedAt), 60_000)
      return facts
    } finally {
      setTimeout(() => this.recent.delete(url), reuseMs).unref()
    }
  }
}
