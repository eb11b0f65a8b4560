/** Bulk work is held back for so long at a stretch at most, and for this part of all time. */
const MOST_MS = 3000
const MOST_PART = 0.5
/** A shorter pause is not worth its timer. */
const LEAST_MS = 50

/**
 * Lets the job of a known customer go ahead on the one thread and the few connections that all work shares. A queue's
 * order cannot do that: a job is dozens of short steps, and under a flood each would wait behind hundreds of others.
 */
export class Precedence {
  private readonly hurried = new Set<string>()
  private pause?: { ended: Promise<void>; end(): void }
  private creditMs = MOST_MS
  private countedAt = performance.now()

  /** Holds bulk work back until `end` is called with this id, or the time for that is used up. */
  begin(id: string): void {
    if (!this.pause) this.startPause()
    if (this.pause) this.hurried.add(id)
  }

  end(id: string): void {
    if (this.hurried.delete(id) && this.hurried.size === 0) this.pause?.end()
  }

  /** For bulk work to await between its steps: that of new keys, and of clients that have used much. */
  get clear(): Promise<void> | undefined {
    return this.pause?.ended
  }

  private startPause(): void {
    const startedAt = performance.now()
    this.creditMs = Math.min(MOST_MS, this.creditMs + (startedAt - this.countedAt) * MOST_PART)
    this.countedAt = startedAt
    if (this.creditMs < LEAST_MS) return
    let release = (): void => {}
    const ended = new Promise<void>((resolve) => {
      release = resolve
    })
    const end = (): void => {
      clearTimeout(timer)
      this.creditMs -= performance.now() - startedAt
      this.hurried.clear()
      this.pause = undefined
      release()
    }
    const timer = setTimeout(end, this.creditMs).unref()
    this.pause = { ended, end }
  }
}
