import { ONCE } from '../../../src/runtime/component.js'
import { sharedController } from '../../../src/runtime/signals.js'
import { Synchronizer } from '../../../src/services/synchronizer/synchronizer.js'
import { openContext } from '../../../test/support/open-context.js'
import { createDatabase, startPostgres } from '../../../test/support/postgres.js'
import type { Plan } from './network.js'
import { type Remote, startNetwork } from './remote.js'

export interface Simulation {
  network: Remote
  context: Awaited<ReturnType<typeof openContext>>
  /** The PostgreSQL server. */
  server: string
  /** Moves the clock on, publishes what falls due meanwhile unless `isQuiet`, and runs one cycle. */
  cycle(seconds: number, isQuiet?: boolean): Promise<void>
}

/** The synchronizer and the archive in this process, whose clock begins at the plan's `start` and runs on from each move. */
export async function simulate<T>(
  plan: Omit<Plan, 'isRealTime'>,
  settings: { storage?: object; synchronizer?: { live?: object } },
  work: (simulation: Simulation) => Promise<T>,
): Promise<T> {
  const [network, postgres] = await Promise.all([
    startNetwork({ ...plan, isRealTime: false }),
    startPostgres({ durable: false }),
  ])
  const realNow = Date.now
  const { signal } = sharedController()
  const undo: (() => unknown)[] = [network.stop, postgres.stop, () => Object.assign(Date, { now: realNow })]
  let at = plan.start
  const moveClock = (): void => {
    const offset = at * 1000 - realNow()
    Date.now = () => realNow() + offset
  }
  try {
    const { url, drop } = await createDatabase(postgres.url)
    undo.push(drop)
    moveClock()
    const context = await openContext(url, {
      ...settings,
      network: { dns_servers: [network.dnsServer] },
      synchronizer: { ...settings.synchronizer, overrides: network.urls.map((url) => ({ url })) },
    })
    undo.push(context.close)
    const synchronizer = new Synchronizer(context)
    // Following is part of the background work, which is wanted only for that.
    await synchronizer.enable({ argument: settings.synchronizer?.live ? undefined : ONCE })
    undo.push(() => synchronizer.disable())
    const cycle = async (seconds: number, isQuiet = false): Promise<void> => {
      at += seconds
      moveClock()
      if (!isQuiet) await network.call('advance', at)
      await synchronizer.runOnce(signal)
    }
    return await work({ network, context, server: postgres.url, cycle })
  } finally {
    for (const step of undo.reverse()) await step()
  }
}
