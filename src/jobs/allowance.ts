/** Counts uses by key, in windows that start with a key's first use. */
export class Allowance {
  // In the order in which they end, so the expired ones are at the front.
  private readonly windows = new Map<string, { endsAt: number; used: number; shared?: Set<string> }>()

  constructor(
    private readonly clock: () => number = Date.now,
    private readonly windowMs = 60_000,
  ) {}

  /** Uses one of `limit`, or says that none is left. A repeat of `sharedAs` within the window is free. */
  take(key: string, limit: number, sharedAs?: string): boolean {
    for (const [oldest, { endsAt }] of this.windows) {
      if (endsAt > this.clock()) break
      this.windows.delete(oldest)
    }
    const window = this.windows.get(key) ?? { endsAt: this.clock() + this.windowMs, used: 0 }
    this.windows.set(key, window)
    if (sharedAs !== undefined && window.shared?.has(sharedAs)) return true
    if (window.used >= limit) return false
    window.used++
    if (sharedAs !== undefined) window.shared = (window.shared ?? new Set<string>()).add(sharedAs)
    return true
  }
}
