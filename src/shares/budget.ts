import type { Party } from './limit.js'

export interface BudgetPlan {
  /** What each party may use in one window. */
  limit: number
  /** Default: a minute. */
  windowSeconds?: number
}

export interface Draw {
  /** Default: 1. */
  amount?: number
  /** The part of the limit that this draw may fill the window to, so that the rest is left for others. Default: all. */
  part?: number
  /** A repeat of it within the window is free. */
  sharedAs?: string
}

interface Window {
  endsAt: number
  used: number
  shared?: Set<string>
}

/** So much of something for each party, in windows that start with the party's first use. */
export class Budget {
  // In the order in which they end, so the expired ones are at the front.
  private readonly windows = new Map<Party, Window>()
  private sweepAt = 0

  constructor(
    readonly plan: BudgetPlan,
    private readonly onRefusal: () => void = () => {},
    private readonly clock: () => number = Date.now,
  ) {}

  /** Charges the party, or says that it has too little left. */
  take(party: Party, { amount = 1, part = 1, sharedAs }: Draw = {}): boolean {
    if (sharedAs !== undefined && this.current(party)?.shared?.has(sharedAs)) return true
    if (amount > this.left(party, part)) {
      this.onRefusal()
      return false
    }
    const window = this.current(party) ?? this.begin(party)
    window.used += amount
    if (sharedAs !== undefined) window.shared = (window.shared ?? new Set<string>()).add(sharedAs)
    return true
  }

  left(party: Party, part = 1): number {
    return Math.max(0, Math.ceil(this.plan.limit * part) - (this.current(party)?.used ?? 0))
  }

  /** Until the party has its whole budget again. */
  waitSeconds(party: Party): number {
    const window = this.current(party)
    return window ? (window.endsAt - this.clock()) / 1000 : 0
  }

  private current(party: Party): Window | undefined {
    const window = this.windows.get(party)
    return window && window.endsAt > this.clock() ? window : undefined
  }

  private begin(party: Party): Window {
    const at = this.clock()
    // In bulk: taking a Map's first key again and again gets slower with each one deleted.
    if (at >= this.sweepAt) {
      for (const [oldest, { endsAt }] of this.windows) {
        if (endsAt > at) break
        this.windows.delete(oldest)
      }
      this.sweepAt = at + 1000
    }
    const window = { endsAt: at + (this.plan.windowSeconds ?? 60) * 1000, used: 0 }
    this.windows.delete(party)
    this.windows.set(party, window)
    return window
  }
}
