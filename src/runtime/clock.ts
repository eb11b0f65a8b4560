export const MINUTE = 60
export const HOUR = 3600
export const DAY = 86_400

// An abort with no reason builds an error with a stack, which shows in profiles.
const DONE = 'done'

/** Unix seconds. */
export function now(): number {
  return Math.floor(Date.now() / 1000)
}

/** Waits `ms`, or until the signal aborts. It never rejects: callers check their signal. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve()
  return new Promise((resolve) => {
    const done = (): void => {
      clearTimeout(timer)
      signal?.removeEventListener('abort', done)
      resolve()
    }
    const timer = setTimeout(done, Math.min(Math.max(ms, 0), 2 ** 31 - 1))
    signal?.addEventListener('abort', done)
  })
}

/** Waits for `work`, but no longer than `ms`: then it resolves to undefined and leaves the work to itself. */
export async function within<T>(ms: number, work: PromiseLike<T>): Promise<T | undefined> {
  const patience = new AbortController()
  try {
    return await Promise.race([work, pause(ms, patience.signal).then(() => undefined)])
  } finally {
    patience.abort(DONE)
  }
}

/** Milliseconds before retry number `attempt` (from 0): doubling up to `maxMs`, with jitter so that peers drift apart. */
export function backoff(attempt: number, firstMs: number, maxMs: number): number {
  return Math.min(maxMs, firstMs * 2 ** attempt) * (0.75 + Math.random() / 4)
}

/** Lets a loop sleep until there is work. A call of `wake` while nobody waits is kept for the next wait. */
export class Wakeup {
  private woken = new AbortController()

  wake = (): void => this.woken.abort(DONE)

  async wait(ms: number, signal: AbortSignal): Promise<void> {
    if (!signal.aborted) {
      signal.addEventListener('abort', this.wake)
      await pause(ms, this.woken.signal)
      signal.removeEventListener('abort', this.wake)
    }
    this.woken = new AbortController()
  }
}
