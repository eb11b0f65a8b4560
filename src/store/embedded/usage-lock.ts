import { spawnSync } from 'node:child_process'
import { closeSync, constants, mkdirSync, openSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import { codeOf } from '../../runtime/problem.js'

/**
 * A named pipe that a server and its children keep open for as long as they live. Process ids, on which PostgreSQL's
 * own lock rests, mean nothing in another container on the same volume; this does. Where the file system has no named
 * pipes it never counts as held.
 */
export class UsageLock {
  constructor(private readonly path: string) {}

  get isHeld(): boolean {
    if (!this.exists) return false
    try {
      closeSync(openSync(this.path, constants.O_WRONLY | constants.O_NONBLOCK))
      return true
    } catch (error) {
      if (codeOf(error) === 'ENXIO') return false
      throw error
    }
  }

  /** A descriptor for a child to inherit. The caller closes its own copy. */
  open(): number | undefined {
    if (!this.exists) {
      mkdirSync(dirname(this.path), { recursive: true })
      spawnSync('mkfifo', ['-m', '600', this.path])
    }
    return this.exists ? openSync(this.path, constants.O_RDONLY | constants.O_NONBLOCK) : undefined
  }

  private get exists(): boolean {
    return statSync(this.path, { throwIfNoEntry: false })?.isFIFO() ?? false
  }
}
