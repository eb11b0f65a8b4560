import { execFile } from 'node:child_process'
import { performance } from 'node:perf_hooks'
import { promisify } from 'node:util'
import { pause } from '../../runtime/clock.js'

const GAP_MS = 2
/** However busy the process is, a check starts this often. */
const MAX_GAP_MS = 40
const BUSY = 0.5

/**
 * Waits for a quiet moment to start a check in. A round trip is read off the clock when the event loop gets to it, so a
 * thousand handshakes begun at once would each be timed with the others' work in it.
 */
export async function quietMoment(signal: AbortSignal): Promise<void> {
  const deadline = performance.now() + MAX_GAP_MS
  let load: number
  do {
    const before = performance.eventLoopUtilization()
    await pause(GAP_MS)
    load = performance.eventLoopUtilization(before).utilization
  } while (load > BUSY && performance.now() < deadline && !signal.aborted)
}

/** Infinity where there is no limit, or no shell to ask. */
export function openFileLimit(): Promise<number> {
  return promisify(execFile)('/bin/sh', ['-c', 'ulimit -n']).then(
    ({ stdout }) => Number(stdout) || Infinity,
    () => Infinity,
  )
}
