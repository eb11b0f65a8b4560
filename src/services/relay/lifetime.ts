const CLOSED = 'closed'

/**
 * Of a client's request. Most end before anything has had to wait, and an AbortSignal costs more than looking an event
 * up, so one is made only when it is asked for.
 */
export class Lifetime {
  hasEnded = false
  private readonly endings: (() => void)[] = []
  private controller?: AbortController

  get signal(): AbortSignal {
    if (this.controller) return this.controller.signal
    const controller = new AbortController()
    this.controller = controller
    // A reason spares the making of a DOMException, stack trace and all.
    this.onEnd(() => controller.abort(CLOSED))
    return controller.signal
  }

  onEnd(ending: () => void): void {
    if (this.hasEnded) ending()
    else this.endings.push(ending)
  }

  end(): void {
    this.hasEnded = true
    for (const ending of this.endings.splice(0)) ending()
  }

  throwIfEnded(): void {
    if (this.hasEnded) throw CLOSED
  }

  /** Waits for work that never fails, and throws if the request ends first. */
  async during(work: Promise<void>): Promise<void> {
    await new Promise<void>((resolve) => {
      this.onEnd(resolve)
      void work.then(resolve)
    })
    this.throwIfEnded()
  }
}
