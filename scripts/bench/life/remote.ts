import { fork } from 'node:child_process'
import { once } from 'node:events'
import type { Network, Plan } from './network.js'
import type { Books } from './simulated-relay.js'

export type Remote = Awaited<ReturnType<typeof startNetwork>>

/** Less than a fresh import takes for an event of the mix. */
const EVENT_BYTES = 1200

/** The events that fill `maxSize` five times. */
export const fiveTimes = (maxSize: number): number => Math.ceil((5 * maxSize) / EVENT_BYTES)

/** The network in another process. It takes one call at a time. */
export async function startNetwork(plan: Plan) {
  const child = fork(new URL('network-process.ts', import.meta.url))
  const ended = new AbortController()
  child.on('exit', () => ended.abort(new Error('the simulated network ended')))
  async function call<Name extends keyof Network>(
    method: Name,
    ...[argument]: Parameters<Network[Name]>
  ): Promise<Awaited<ReturnType<Network[Name]>>> {
    child.send([method, argument])
    const [[result]] = await once(child, 'message', { signal: ended.signal })
    return result
  }
  return { ...(await call('open', plan)), call, stop: () => child.kill() }
}

/** What each relay has added to its books between two readings. */
export function booksBetween(before: Books[], after: Books[]): Books[] {
  return after.map((books, index) => {
    const added = (['down', 'up', 'wire', 'fresh'] as const).map((key) => [key, books[key] - before[index][key]])
    return { ...books, ...Object.fromEntries(added) }
  })
}
