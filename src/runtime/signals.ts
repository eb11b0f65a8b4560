import { setMaxListeners } from 'node:events'

/** An AbortController whose signal many tasks listen to at once, which Node would otherwise report as a leak. */
export function sharedController(): AbortController {
  const controller = new AbortController()
  setMaxListeners(0, controller.signal)
  return controller
}

const followers = new WeakMap<AbortSignal, Set<() => void>>()

/** Behind one listener: a signal's own list is searched at each change, and a sweep puts thousands on it. */
function followersOf(signal: AbortSignal): Set<() => void> {
  const known = followers.get(signal)
  if (known) return known
  const all = new Set<() => void>()
  followers.set(signal, all)
  signal.addEventListener('abort', () => {
    for (const follow of all) follow()
  })
  return all
}

/**
 * Runs `work` with a signal that aborts with any of `parents`, or after `timeoutMs` with a `TimeoutError`.
 * Used in place of `AbortSignal.any`, which on Node 20 leaks through a long-lived parent and can lose a time-out to the
 * garbage collector.
 */
export async function withSignal<T>(
  { parents = [], timeoutMs }: { parents?: (AbortSignal | undefined)[]; timeoutMs?: number },
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = sharedController()
  const follow = (): void => controller.abort(parents.find((parent) => parent?.aborted)?.reason)
  const expire = (): void => controller.abort(new DOMException('timed out', 'TimeoutError'))
  const timer = timeoutMs === undefined ? undefined : setTimeout(expire, Math.min(timeoutMs, 2 ** 31 - 1))
  for (const parent of parents) if (parent) followersOf(parent).add(follow)
  if (parents.some((parent) => parent?.aborted)) follow()
  try {
    return await work(controller.signal)
  } finally {
    clearTimeout(timer)
    for (const parent of parents) if (parent) followersOf(parent).delete(follow)
  }
}

/** Settles as `promise` does, or rejects with the signal's reason first. For libraries that take no signal. */
export function abortable<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason)
    if (signal.aborted) abort()
    signal.addEventListener('abort', abort)
    promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort))
  })
}

/** Waits for `work`, but not past the deadline of a stop: then the work is left to itself. */
export async function finishBy(deadline: AbortSignal | undefined, work: PromiseLike<unknown>): Promise<void> {
  if (!deadline) return void (await work)
  await abortable(Promise.resolve(work), deadline).catch((error) => {
    if (error !== deadline.reason) throw error
  })
}
