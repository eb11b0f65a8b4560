import type { ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { within } from '../../runtime/clock.js'
import { codeOf } from '../../runtime/problem.js'
import { abortable } from '../../runtime/signals.js'

const PATIENCE_MS = 1000

/** Waits for a child that leads a process group. When `signal` aborts, it ends the whole group and then rejects. */
export async function exitCodeOf(child: ChildProcess, signal: AbortSignal): Promise<number | null> {
  const exited = once(child, 'exit')
  try {
    return (await abortable(exited, signal))[0]
  } finally {
    // Asked first, since a PostgreSQL that is killed outright leaves its shared memory behind.
    for (const name of ['SIGTERM', 'SIGKILL'] as const) {
      if (signal.aborted && child.pid && signalGroup(child.pid, name)) await within(PATIENCE_MS, exited)
    }
  }
}

/** False if none of the group is left. */
function signalGroup(leader: number, name: NodeJS.Signals): boolean {
  try {
    return process.kill(-leader, name)
  } catch (error) {
    if (codeOf(error) === 'ESRCH') return false
    throw error
  }
}
