import { Counter, Gauge, type Registry } from 'prom-client'
import { Budget, type BudgetPlan } from './budget.js'
import { Line, type LinePlan } from './line.js'
import { Memory, type MemoryPlan } from './memory.js'
import { Precedence } from './precedence.js'
import { TimeUsed } from './time-used.js'

/**
 * The one account of what strangers cost this process. Each cost is charged to the party that caused it, and when
 * something runs short, whoever has used least goes first. A limit's `name` is its label in the metrics.
 */
export class Account {
  /** Of clients, by address, through whichever door they came. */
  readonly databaseTime = new TimeUsed()
  readonly precedence = new Precedence()
  private readonly budgets = new Map<string, Budget>()
  private readonly memories = new Map<string, Memory>()
  private readonly met: Counter<'limit'>

  constructor(metrics: Registry) {
    const registers = [metrics]
    this.met = new Counter({
      name: 'relaysonde_limits_met_total',
      help: 'Times that a stranger met a limit',
      labelNames: ['limit'],
      registers,
    })
    const held: Gauge<'limit'> = new Gauge({
      name: 'relaysonde_held_bytes',
      help: 'Memory that is held for clients',
      labelNames: ['limit'],
      collect: () => {
        for (const [limit, { bytes }] of this.memories) held.set({ limit }, bytes)
      },
      registers,
    })
  }

  /** All who ask for one name draw on the same budget. */
  budget(name: string, plan: BudgetPlan): Budget {
    const budget = this.budgets.get(name) ?? new Budget(plan, this.counting(name))
    this.budgets.set(name, budget)
    return budget
  }

  /** For clients' work in the database. Time that a client has used in any line counts in all of them. */
  line(name: string, plan: LinePlan): Line {
    return new Line(plan, this.databaseTime, this.counting(name), this.precedence)
  }

  memory(name: string, plan: MemoryPlan): Memory {
    const memory = new Memory(plan, this.counting(name))
    this.memories.set(name, memory)
    return memory
  }

  /** For a limit that is kept in the database, such as the queue's. */
  noteMet(name: string): void {
    this.met.inc({ limit: name })
  }

  private counting(name: string): () => void {
    return () => this.noteMet(name)
  }
}
