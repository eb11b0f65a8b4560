import { Counter, Histogram, type Registry } from 'prom-client'
import type { Counts, Cyclic } from './component.js'
import type { Logger } from './log.js'
import type { LoopPlan, Next } from './loop.js'

/** Runs services' cycles, and logs and counts each one. */
export class Cycles {
  private readonly total: Counter<'service' | 'outcome'>
  private readonly duration: Histogram<'service'>

  constructor(
    private readonly log: Logger,
    metrics: Registry,
  ) {
    this.total = new Counter({
      name: 'relaysonde_cycles_total',
      help: 'Cycles run, by service and outcome',
      labelNames: ['service', 'outcome'],
      registers: [metrics],
    })
    this.duration = new Histogram({
      name: 'relaysonde_cycle_seconds',
      help: 'Duration of cycles that ended well',
      labelNames: ['service'],
      buckets: [0.1, 1, 10, 60, 600, 3600],
      registers: [metrics],
    })
  }

  async run(service: string, cycle: () => Promise<Counts>): Promise<Counts> {
    const started = performance.now()
    this.log.info({ component: service }, 'cycle started')
    const counts = await cycle()
    const durationMs = Math.round(performance.now() - started)
    this.total.inc({ service, outcome: 'ok' })
    this.duration.observe({ service }, durationMs / 1000)
    this.log.info({ component: service, counts, durationMs }, 'cycle finished')
    return counts
  }

  /** The loop of a service's cycles: each begins `intervalSeconds` after the one before it began. */
  plan(service: string, cyclic: Cyclic): LoopPlan {
    const everyMs = cyclic.intervalSeconds * 1000
    const step = async (signal: AbortSignal): Promise<Next> => {
      const next = performance.now() + everyMs
      await this.run(service, () => cyclic.cycle(signal)).catch((error) => {
        if (!signal.aborted) this.total.inc({ service, outcome: 'failed' })
        throw error
      })
      return { waitMs: Math.max(1, next - performance.now()) }
    }
    return { name: 'the cycle', everyMs, step }
  }
}
