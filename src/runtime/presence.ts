import { hash } from 'node:crypto'
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { backoff, DAY, pause } from './clock.js'
import { codeOf } from './problem.js'
import { isRunning, PID_SPACE, THIS_PROCESS } from './process-identity.js'

const OWN_SPACE = hash('sha256', PID_SPACE).slice(0, 12)
/** A file from another container or an earlier boot says nothing here. It is left to its owner for this long. */
const FOREIGN_KEEP_MS = 365 * DAY * 1000

/**
 * The processes that take part in something, as one file each in a folder. A killed process leaves its file behind but
 * no longer counts, so nothing has to time out.
 */
export class Presence {
  private readonly ownName = `${THIS_PROCESS.pid}-${THIS_PROCESS.birth}-${OWN_SPACE}`

  constructor(private readonly folder: string) {}

  /** Joins, or changes the note that others read. */
  join(note = ''): void {
    mkdirSync(this.folder, { recursive: true })
    writeFileSync(join(this.folder, this.ownName), note)
  }

  leave(): void {
    rmSync(join(this.folder, this.ownName), { force: true })
  }

  /** Joins if nobody else is there. Of two that try at once, both see the other and step back; neither wrongly stays. */
  joinAlone(): boolean {
    this.join()
    if (this.others().length === 0) return true
    this.leave()
    return false
  }

  /** Runs `work` while no other process does. */
  async exclusively<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    for (let attempt = 0; !this.joinAlone(); attempt++) {
      signal?.throwIfAborted()
      await pause(backoff(attempt, 20, 300))
    }
    try {
      return await work()
    } finally {
      this.leave()
    }
  }

  others(): { pid: number; note: string }[] {
    return orNothing(() => readdirSync(this.folder)).flatMap((name) => {
      const [, pid, birth = '', space] = /^(\d+)-(\d*)-(\w+)$/.exec(name) ?? []
      if (pid === undefined || name === this.ownName) return []
      const path = join(this.folder, name)
      if (space !== OWN_SPACE) {
        if (Date.now() - (statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0) < FOREIGN_KEEP_MS) return []
      } else if (isRunning({ pid: Number(pid), birth })) {
        return orNothing(() => [{ pid: Number(pid), note: readFileSync(path, 'utf8') }])
      }
      rmSync(path, { force: true })
      return []
    })
  }
}

function orNothing<T>(read: () => T[]): T[] {
  try {
    return read()
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return []
    throw error
  }
}
