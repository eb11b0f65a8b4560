import { existsSync, readFileSync, readlinkSync, statSync } from 'node:fs'
import { hostname } from 'node:os'
import { codeOf } from './problem.js'

/** A process id alone is not an identity: after a restart, above all in a container, another process has it. */
export interface ProcessIdentity {
  pid: number
  /** When the kernel started it, where /proc tells. */
  birth: string
}

const hasProc = existsSync('/proc/self/stat')

/** Equal for two processes when each can tell by its id whether the other runs. */
export const PID_SPACE: string = hasProc
  ? `${readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim()} ${readlinkSync('/proc/self/ns/pid')}`
  : ''

/** The same, among machines. */
export const MACHINE: string = `${hostname()} ${PID_SPACE}`

/** Undefined when no such process runs. One that was killed but is not yet reaped does not run. */
export function identify(pid: number): ProcessIdentity | undefined {
  try {
    process.kill(pid, 0)
  } catch (error) {
    if (codeOf(error) !== 'EPERM') return undefined
  }
  const stat = readStat(pid)
  return stat?.state === 'Z' ? undefined : { pid, birth: stat?.birth ?? '' }
}

/** The name of the program that has this id, where /proc tells. */
export function programOf(pid: number): string | undefined {
  return readStat(pid)?.program
}

/** True only where /proc shows that the process's working directory is not `folder`. */
export function worksElsewhere(pid: number, folder: string): boolean {
  try {
    const [theirs, ours] = [statSync(`/proc/${pid}/cwd`), statSync(folder)]
    return theirs.dev !== ours.dev || theirs.ino !== ours.ino
  } catch {
    // There is no /proc, or it hides this.
    return false
  }
}

function readStat(pid: number): { program: string; state?: string; birth?: string } | undefined {
  try {
    // The name, in brackets, may hold spaces. After it come the state and, 19 fields on, the start time.
    const [, program = '', rest = ''] = /\((.*)\) (.*)/s.exec(readFileSync(`/proc/${pid}/stat`, 'utf8')) ?? []
    const fields = rest.split(' ')
    return { program, state: fields[0], birth: fields[19] }
  } catch {
    // There is no /proc, or it hides other users' processes.
    return undefined
  }
}

export const THIS_PROCESS: ProcessIdentity = identify(process.pid) ?? { pid: process.pid, birth: '' }

export function isRunning({ pid, birth }: ProcessIdentity): boolean {
  const found = identify(pid)
  return found !== undefined && (found.birth === birth || found.birth === '')
}
