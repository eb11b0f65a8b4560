import { Counter, Histogram, type Registry } from 'prom-client'
import { backoff, pause } from './clock.js'
import type { Counts, Cyclic } from './component.js'
import type { Logger } from './log.js'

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

  /** Until the signal aborts. A failed cycle is tried again soon, since its cause is usually a passing one. */
  async loop(service: string, cyclic: Cyclic, signal: AbortSignal): Promise<void> {
    let failures = 0
    while (!signal.aborted) {
      const next = performance.now() + cyclic.intervalSeconds * 1000
      try {
        await this.run(service, () => cyclic.cycle(signal))
        failures = 0
        await pause(next - performance.now(), signal)
      } catch (err) {
        if (signal.aborted) return
        this.total.inc({ service, outcome: 'failed' })
        this.log.error({ component: service, err }, 'cycle failed; it will be tried again')
        await pause(backoff(failures++, 5000, cyclic.intervalSeconds * 1000), signal)
      }
    }
  }
}
