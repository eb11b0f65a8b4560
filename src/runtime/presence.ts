import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { backoff, pause } from './clock.js'
import { codeOf } from './problem.js'
import { isRunning, THIS_PROCESS } from './process-identity.js'

/**
 * The processes that take part in something, as one file each in a folder. A killed process leaves its file behind but
 * no longer counts, so nothing has to time out.
 */
export class Presence {
  private readonly ownName = `${THIS_PROCESS.pid}-${THIS_PROCESS.birth}`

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
  async exclusively<T>(work: () => Promise<T>): Promise<T> {
    for (let attempt = 0; !this.joinAlone(); attempt++) await pause(backoff(attempt, 20, 300))
    try {
      return await work()
    } finally {
      this.leave()
    }
  }

  others(): { pid: number; note: string }[] {
    return orNothing(() => readdirSync(this.folder)).flatMap((name) => {
      const [, pid, birth = ''] = /^(\d+)-(\d*)$/.exec(name) ?? []
      if (pid === undefined || name === this.ownName) return []
      const path = join(this.folder, name)
      if (isRunning({ pid: Number(pid), birth })) {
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
