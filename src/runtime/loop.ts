import { backoff, HOUR, pause, Wakeup } from './clock.js'
import { withSignal } from './signals.js'

const FIRST_RETRY_MS = 250
/** A failing loop ends up trying as seldom as a healthy one, within these bounds. */
const SLOWEST_RETRY_MS = { least: 5000, most: HOUR * 1000 }

/** A standing step has succeeded each time that it has lasted this long. */
const STANDING_MS = 5000

/** What a step may give back: a wait in place of `everyMs`, or the loop's end. */
export type Next = { waitMs: number } | 'finished'

export const AT_ONCE: Next = { waitMs: 0 }

export interface LoopPlan {
  /** What it does, as the subject of a sentence in the log and in health: "pruning jobs". No stranger's text. */
  name: string
  /** One round of work. It catches nothing that it cannot mend: the loop reports a failure and tries again. */
  // biome-ignore lint/suspicious/noConfusingVoidType: most steps give nothing back
  step(signal: AbortSignal): Promise<Next | void>
  /** The wait after a step, unless the loop is woken. */
  everyMs: number
  /** The wait before the first step. Default: none. */
  firstAfterMs?: number
  /** The least wait after a step, however soon the loop is woken, so that a burst of news costs one step. Default: none. */
  restMs?: number
  /** NOTIFY channels that wake it. It also wakes after a reconnect, since notifications in between are lost. */
  wakeOn?: string[]
  /** Its step lasts for as long as all is well, as when it holds a lease. */
  isStanding?: boolean
}

/** Hears NOTIFY, as `Database.listen` does. */
export type Listen = (channel: string, onNotify: () => void, onListening: () => void) => Promise<() => void>

/** Told how each step ended. */
export interface LoopWitness {
  succeeded(): void
  failed(error: unknown): void
}

/** The one loop of all background work: wait, do a step, back off after a failure. `Background.loop` starts one. */
export class Loop {
  /** Resolves when the loop has ended. It never rejects. */
  readonly done: Promise<void>
  private readonly news = new Wakeup()
  private retry?: Wakeup
  private readonly listening = new Map<string, () => void>()

  constructor(
    private readonly plan: LoopPlan,
    private readonly listen: Listen,
    private readonly witness: LoopWitness,
    parents: (AbortSignal | undefined)[],
  ) {
    // Not at once, so that a step may use the loop that its owner is about to be given.
    this.done = Promise.resolve().then(() => withSignal({ parents }, (signal) => this.run(signal)))
  }

  /** Has a step begin soon. A call during a step asks for another. It does not shorten a back-off. */
  readonly wake = (): void => this.news.wake()

  /** Ends a back-off whose cause is known to be gone. */
  tryAgain(): void {
    this.retry?.wake()
  }

  private async run(signal: AbortSignal): Promise<void> {
    const { everyMs, firstAfterMs, restMs } = this.plan
    const slowestMs = Math.min(Math.max(everyMs, SLOWEST_RETRY_MS.least), SLOWEST_RETRY_MS.most)
    if (firstAfterMs) await pause(firstAfterMs, signal)
    let failures = 0
    const succeed = (): void => {
      failures = 0
      this.witness.succeeded()
    }
    while (!signal.aborted) {
      try {
        await this.listenForNews()
        const next = await this.step(succeed, signal)
        if (next === 'finished') break
        const waitMs = next?.waitMs ?? everyMs
        if (restMs) await pause(restMs, signal)
        if (waitMs > (restMs ?? 0)) await this.news.wait(waitMs - (restMs ?? 0), signal)
      } catch (error) {
        if (signal.aborted) break
        this.witness.failed(error)
        this.retry = new Wakeup()
        await this.retry.wait(backoff(failures++, FIRST_RETRY_MS, slowestMs), signal)
      }
    }
    for (const unlisten of this.listening.values()) unlisten()
  }

  private async step(succeed: () => void, signal: AbortSignal): ReturnType<LoopPlan['step']> {
    const standing = this.plan.isStanding ? setInterval(succeed, STANDING_MS).unref() : undefined
    const next = await this.plan.step(signal).finally(() => clearInterval(standing))
    succeed()
    return next
  }

  private async listenForNews(): Promise<void> {
    for (const channel of this.plan.wakeOn ?? []) {
      if (this.listening.has(channel)) continue
      const onReconnect = (): void => void (this.listening.has(channel) && this.wake())
      this.listening.set(channel, await this.listen(channel, this.wake, onReconnect))
    }
  }
}
