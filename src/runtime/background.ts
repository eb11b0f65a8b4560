import { type Listen, Loop, type LoopPlan, type LoopWitness } from './loop.js'
import { Problem } from './problem.js'
import { finishBy, sharedController } from './signals.js'

/** Who is told of a component's loops and failures. */
export interface Overseer {
  readonly listen: Listen
  watch(loop: Loop, component: string, name: string): void
  forget(loop: Loop): void
  stepSucceeded(loop: Loop): void
  stepFailed(loop: Loop, error: unknown): void
  report(component: string, what: string, error: unknown): unknown
}

/** The background work of one component, from its `enable` to its `disable`. `Supervisor.begin` gives one. */
export class Background {
  private readonly controller = sharedController()
  private readonly tasks = new Set<Promise<unknown>>()

  constructor(
    private readonly supervisor: Overseer,
    private readonly component: string,
  ) {}

  /** Aborts when the component stops, with a Problem for whoever was being served. */
  get signal(): AbortSignal {
    return this.controller.signal
  }

  /** Starts a loop. It ends with the component, or with `until`, such as the signal of a lease. */
  loop(plan: LoopPlan, until?: AbortSignal): Loop {
    const { supervisor, component } = this
    const witness: LoopWitness = {
      succeeded: () => supervisor.stepSucceeded(loop),
      failed: (error) => supervisor.stepFailed(loop, error),
    }
    const loop = new Loop(plan, supervisor.listen, witness, [this.signal, until])
    supervisor.watch(loop, component, plan.name)
    this.track(loop.done.then(() => supervisor.forget(loop)))
    return loop
  }

  /** For work that runs once, beside the caller. A stop waits for it. A failure is reported, so the result never rejects. */
  spawn(what: string, work: Promise<unknown>): Promise<void> {
    const ended = work.then(
      () => {},
      (error) => this.report(what, error),
    )
    this.track(ended)
    return ended
  }

  /** For a failure that the caller goes on after. `what` is as a loop's name. */
  report(what: string, error: unknown): void {
    if (!this.signal.aborted) this.supervisor.report(this.component, what, error)
  }

  /** Ends all of it, and waits for that until the deadline that the manager gave to `disable`. */
  async stop(deadline?: AbortSignal): Promise<void> {
    this.controller.abort(new Problem('unavailable', `the ${this.component} was stopped; try again shortly`))
    await finishBy(deadline, Promise.all(this.tasks))
  }

  private track(task: Promise<unknown>): void {
    this.tasks.add(task)
    void task.then(() => this.tasks.delete(task))
  }
}
