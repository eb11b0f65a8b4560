import { Counter, Gauge, type Registry } from 'prom-client'
import { Background, type Overseer } from './background.js'
import type { Logger } from './log.js'
import type { Listen, Loop } from './loop.js'
import { messageOf, Problem } from './problem.js'

/** How long a failure outside a loop shows in health, and how often the same failure is logged again. */
const REMEMBERED_MS = 60_000

/** What the supervisor needs of the database. */
export interface Watched {
  listen: Listen
  /** The one definition of "the database is away". */
  isOutage(error: unknown): boolean
}

type Cause = 'outage' | 'refusal' | 'bug'

interface LoopState {
  component: string
  name: string
  succeededAt: number
  /** Of its latest step. */
  failure?: Cause
}

/**
 * Decides what a failure in the background means. An outage of the database is the cluster's to report, and a Problem
 * says that something else is away or said no. Anything else is a bug: an error in the log, and degraded health.
 */
export class Supervisor implements Overseer {
  readonly listen: Listen
  private readonly loops = new Map<Loop, LoopState>()
  private readonly bugs = new Map<string, { component: string; what: string; at: number }>()
  private readonly logged = new Map<string, { message: string; at: number }>()
  private readonly failures: Counter<'component' | 'cause'>

  constructor(
    private readonly log: Logger,
    metrics: Registry,
    private readonly database: Watched,
  ) {
    this.listen = database.listen
    this.failures = new Counter({
      name: 'relaysonde_failures_total',
      help: 'Failures of background work and of requests, by component and cause: outage, refusal or bug',
      labelNames: ['component', 'cause'],
      registers: [metrics],
    })
    const ages: Gauge<'component' | 'loop'> = new Gauge({
      name: 'relaysonde_loop_success_age_seconds',
      help: "Seconds since a loop's step last ended well, or since its start",
      labelNames: ['component', 'loop'],
      registers: [metrics],
      collect: () => {
        ages.reset()
        // Of loops with one name, the one that has gone longest without a success is set last.
        const states = [...this.loops.values()].sort((a, b) => b.succeededAt - a.succeededAt)
        for (const { component, name, succeededAt } of states) {
          ages.set({ component, loop: name }, (performance.now() - succeededAt) / 1000)
        }
      },
    })
  }

  /** Call it in `enable`, with the component's name in /health, and stop the result in `disable`. */
  begin(component: string): Background {
    return new Background(this, component)
  }

  /** For a failure outside a loop. It says whether that was a bug, which then shows in health for a minute. */
  report(component: string, what: string, error: unknown): boolean {
    const isBug = this.judge(component, what, error) === 'bug'
    if (isBug) this.bugs.set(`${component} ${what}`, { component, what, at: performance.now() })
    return isBug
  }

  /** What a bug keeps the component from doing, in words that may be public; undefined if nothing. */
  trouble(component: string): string | undefined {
    const failing = [
      ...[...this.loops.values()].filter(({ failure }) => failure === 'bug').map((of) => [of.component, of.name]),
      ...[...this.bugs.values()].filter(({ at }) => isRecent(at)).map((of) => [of.component, of.what]),
    ].flatMap(([owner, what]) => (owner === component ? what : []))
    return failing.length > 0 ? `${[...new Set(failing)].join(' and ')} failed; the log has the cause` : undefined
  }

  /** The database answers again, so loops that wait for it need not sit out their back-off. */
  resume(): void {
    for (const [loop, { failure }] of this.loops) if (failure === 'outage') loop.tryAgain()
  }

  watch(loop: Loop, component: string, name: string): void {
    this.loops.set(loop, { component, name, succeededAt: performance.now() })
  }

  forget(loop: Loop): void {
    this.loops.delete(loop)
  }

  stepSucceeded(loop: Loop): void {
    const state = this.loops.get(loop)
    if (state) Object.assign(state, { succeededAt: performance.now(), failure: undefined })
  }

  stepFailed(loop: Loop, error: unknown): void {
    const state = this.loops.get(loop)
    if (state) state.failure = this.judge(state.component, state.name, error)
  }

  private judge(component: string, what: string, err: unknown): Cause {
    const cause = this.database.isOutage(err) ? 'outage' : err instanceof Problem ? 'refusal' : 'bug'
    this.failures.inc({ component, cause })
    const key = `${component} ${what}`
    const last = this.logged.get(key)
    const message = messageOf(err)
    if (last?.message === message && isRecent(last.at)) return cause
    this.logged.set(key, { message, at: performance.now() })
    if (cause === 'outage') this.log.debug({ component, err }, `${what} waits for the database`)
    else this.log[cause === 'bug' ? 'error' : 'warn']({ component, err }, `${what} failed`)
    return cause
  }
}

const isRecent = (at: number): boolean => performance.now() - at < REMEMBERED_MS
