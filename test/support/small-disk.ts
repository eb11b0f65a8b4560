import { execFileSync, spawnSync } from 'node:child_process'
import { closeSync, mkdirSync, openSync, rmSync, statfsSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { codeOf } from '../../src/runtime/problem.js'

/** Archiving pauses below 500 MB of free space. A tmpfs takes only the memory that is written to it. */
const SIZE = '2g'
const CHUNK = Buffer.alloc(2 ** 16)

/** Mounts a tmpfs on `path` that can be filled to the last byte. Undefined where mounting is not allowed. */
export function mountSmallDisk(path: string) {
  mkdirSync(path, { recursive: true })
  if (spawnSync('mount', ['-t', 'tmpfs', '-o', `size=${SIZE},mode=700`, 'tmpfs', path]).status !== 0) return undefined
  const filler = join(path, 'filler')
  const resize = (size: string | number) => execFileSync('mount', ['-o', `remount,size=${size}`, path])

  /** May be called again, to take what has been freed since. */
  function fill() {
    const { blocks, bfree, bsize } = statfsSync(path)
    if (bfree * bsize > 2 ** 26) resize((blocks - bfree) * bsize + 2 ** 25)
    const file = openSync(filler, 'a')
    try {
      for (;;) writeSync(file, CHUNK)
    } catch (error) {
      if (codeOf(error) !== 'ENOSPC') throw error
    } finally {
      closeSync(file)
    }
  }

  function free() {
    rmSync(filler, { force: true })
    resize(SIZE)
  }

  return { fill, free, unmount: () => void execFileSync('umount', ['--lazy', path]) }
}
