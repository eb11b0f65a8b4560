import type { Background } from './background.js'
import {
  type Component,
  type Counts,
  type Cyclic,
  degradedBy,
  type Health,
  ONCE,
  type ReportsHealth,
} from './component.js'
import type { Cycles } from './cycles.js'
import type { Logger } from './log.js'
import { Problem } from './problem.js'
import { finishBy, withSignal } from './signals.js'
import { STOP_TIMES } from './stop-times.js'
import type { Supervisor } from './supervisor.js'

export type ComponentState = 'enabled' | 'waiting' | 'disabled'
export type ComponentStatus = { state: ComponentState } & Partial<Health>

export interface Placement {
  /** Components or slots that must be enabled first. */
  needs?: string[]
  /** Of the components in one slot, one is enabled at a time. */
  slot?: string
}

interface Entry extends Placement {
  name: string
  component: Component & Partial<Cyclic & ReportsHealth>
  state: ComponentState
  everEnabled: boolean
  argument?: unknown
  cycles?: Background
}

/** Starts and stops components in the order of their dependencies. Changes are made one at a time. */
export class Manager {
  private readonly entries = new Map<string, Entry>()
  private changes: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly log: Logger,
    private readonly cycles: Cycles,
    private readonly supervisor: Supervisor,
  ) {}

  async add(name: string, component: Component, placement: Placement = {}): Promise<void> {
    if (this.entries.has(name)) throw new Error(`component ${name} was added twice`)
    await component.attach?.()
    this.entries.set(name, { name, component, ...placement, state: 'disabled', everEnabled: false })
  }

  /** Enables it now, or as soon as what it needs is enabled. With `ONCE` as the argument its cycle is not looped. */
  enable(name: string, argument?: unknown): Promise<ComponentState> {
    return this.change(() => this.turnOn(this.entry(name), argument))
  }

  /** Disables those that depend on it first. They stay off until they are enabled again. */
  disable(name: string): Promise<void> {
    return this.change(() => this.turnOff([this.entry(name)]))
  }

  /** Disables everything, then detaches it. Once `overdue` aborts, only the components in slots are waited for. */
  close(overdue?: AbortSignal): Promise<void> {
    return this.change(async () => {
      const entries = [...this.entries.values()].reverse()
      await this.turnOff(entries, overdue)
      for (const { component } of entries) await component.detach?.()
      this.entries.clear()
    })
  }

  /** One whole cycle of an enabled component. */
  runOnce(name: string, signal: AbortSignal): Promise<Counts> {
    const { component } = this.entry(name)
    const cycle = component.runOnce ?? component.cycle
    if (!cycle) throw new Problem('invalid', `${name} has no cycle to run`)
    return this.cycles.run(name, () => cycle.call(component, signal))
  }

  /** Of a slot that is filled, only the component in it is listed. */
  statuses(): Record<string, ComponentStatus> {
    const status = ({ name, state, component, argument }: Entry): ComponentStatus => {
      if (state !== 'enabled') return { state }
      const trouble = this.supervisor.trouble(name)
      if (argument === ONCE && component.cycle && !trouble)
        return { state: 'disabled', detail: 'its loop is off; jobs still use it' }
      return { state, ...degradedBy(trouble, component.health?.()) }
    }
    const all = [...this.entries.values()]
    const isSpare = ({ slot, state }: Entry): boolean =>
      slot !== undefined &&
      state === 'disabled' &&
      all.some((other) => other.slot === slot && other.state === 'enabled')
    return Object.fromEntries(all.filter((entry) => !isSpare(entry)).map((entry) => [entry.name, status(entry)]))
  }

  private change<T>(work: () => Promise<T>): Promise<T> {
    const result = this.changes.then(work)
    this.changes = Promise.allSettled([result])
    return result
  }

  private entry(name: string): Entry {
    const entry = this.entries.get(name)
    if (!entry) throw new Problem('not-found', `no such component; choose from ${[...this.entries.keys()].join(', ')}`)
    return entry
  }

  private serves(provider: Entry, user: Entry): boolean {
    return provider.state === 'enabled' && (user.needs ?? []).some((need) => fills(provider, need))
  }

  private missing(entry: Entry): string[] {
    const enabled = [...this.entries.values()].filter(({ state }) => state === 'enabled')
    return (entry.needs ?? []).filter((need) => !enabled.some((other) => fills(other, need)))
  }

  private async turnOn(entry: Entry, argument: unknown): Promise<ComponentState> {
    if (entry.state === 'enabled') return entry.state
    const wasWaiting = entry.state === 'waiting'
    entry.state = 'waiting'
    entry.argument = argument
    const missing = this.missing(entry)
    if (missing.length > 0 && !wasWaiting) {
      await entry.component.nudge?.(missing, { enable: (name, given) => this.turnOn(this.entry(name), given) })
    }
    for (let ready = this.nextReady(); ready; ready = this.nextReady()) await this.start(ready)
    return entry.state
  }

  private nextReady(): Entry | undefined {
    return [...this.entries.values()].find((entry) => entry.state === 'waiting' && this.missing(entry).length === 0)
  }

  private async start(entry: Entry): Promise<void> {
    const { name, component, slot, argument } = entry
    entry.state = 'disabled'
    await this.turnOff([...this.entries.values()].filter((other) => slot !== undefined && other.slot === slot))
    try {
      await component.enable({ first: !entry.everEnabled, argument })
    } catch (error) {
      // It may have got halfway.
      await withDeadline((deadline) => this.undo(entry, deadline))
      throw error
    }
    entry.state = 'enabled'
    entry.everEnabled = true
    if (component.cycle && argument !== ONCE) {
      entry.cycles = this.supervisor.begin(name)
      entry.cycles.loop(this.cycles.plan(name, component as Cyclic))
    }
  }

  /** Components that do not depend on each other stop side by side, which keeps a shutdown short. */
  private async turnOff(entries: Entry[], overdue?: AbortSignal): Promise<void> {
    const stopping = new Map<Entry, Promise<void>>()
    const stop = (entry: Entry, deadline: AbortSignal): Promise<void> => {
      const stopped = stopping.get(entry) ?? stopAfterDependents(entry, deadline)
      stopping.set(entry, stopped)
      return stopped
    }
    const stopAfterDependents = async (entry: Entry, deadline: AbortSignal): Promise<void> => {
      if (entry.state === 'enabled') {
        const dependents = [...this.entries.values()].filter((o) => o.state === 'enabled' && this.serves(entry, o))
        await Promise.all(dependents.map((dependent) => stop(dependent, deadline)))
        const stopped = Promise.resolve(entry.cycles?.stop(deadline)).then(() => this.undo(entry, deadline))
        await finishBy(entry.slot ? undefined : overdue, stopped)
      }
      entry.state = 'disabled'
    }
    await withDeadline((deadline) => Promise.all(entries.map((entry) => stop(entry, deadline))))
  }

  private async undo({ name, component }: Entry, deadline: AbortSignal): Promise<void> {
    try {
      await component.disable(deadline)
    } catch (err) {
      this.log.error({ component: name, err }, 'did not stop cleanly')
    }
  }
}

function withDeadline<T>(stop: (deadline: AbortSignal) => Promise<T>): Promise<T> {
  return withSignal({ timeoutMs: STOP_TIMES.work }, stop)
}

function fills(entry: Entry, need: string): boolean {
  return entry.name === need || entry.slot === need
}
