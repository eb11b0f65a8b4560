import { hash, randomBytes } from 'node:crypto'
import { mkdir, open, readdir, readFile, rename, rm, rmdir, stat } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { codeOf, Problem } from '../runtime/problem.js'
import { changedMeanwhile, type Target } from './target.js'

/** No pattern for Parquet files matches this, and Spark passes over names with a dot in front. */
const DRAFT = /^\.draft-[0-9a-f]{16}$/
/** What systems put into a folder that is otherwise empty. */
const LITTER = ['lost+found', '.DS_Store']

const CAUSES: Record<string, string> = {
  ENOENT: 'a file or folder of it is gone',
  ENOTDIR: 'it is not a folder',
  EEXIST: 'it is not a folder',
  EACCES: 'this user has no access to it',
  EPERM: 'this user has no access to it',
  EROFS: 'its disk is read-only',
  ENOSPC: 'its disk is full',
  EDQUOT: "its disk's quota is used up",
}

function refuse(error: unknown): never {
  const code = codeOf(error)
  if (error instanceof Problem || !code?.match(/^E[A-Z]+$/)) throw error
  throw new Problem('unavailable', CAUSES[code] ?? `its disk fails (${code})`, { cause: error })
}

const unlessAbsent = (error: unknown): undefined => (codeOf(error) === 'ENOENT' ? undefined : refuse(error))

async function syncFolder(path: string): Promise<void> {
  const folder = await open(path, 'r')
  await folder.sync().finally(() => folder.close())
}

export class Folder implements Target {
  constructor(private readonly root: string) {}

  async *list(folder: string): AsyncGenerator<{ name: string; bytes: number }> {
    for (const entry of (await readdir(join(this.root, folder)).catch(unlessAbsent)) ?? []) {
      if (DRAFT.test(entry) || LITTER.includes(entry)) continue
      const name = folder + entry
      const stats = await stat(join(this.root, name)).catch(unlessAbsent)
      if (stats?.isDirectory()) yield* this.list(`${name}/`)
      else if (stats) yield { name, bytes: stats.size }
    }
  }

  async read(name: string, start: number, end: number): Promise<Uint8Array> {
    const file = await open(join(this.root, name), 'r').catch(refuse)
    try {
      const bytes = new Uint8Array(end - start)
      const { bytesRead } = await file.read(bytes, 0, bytes.length, start).catch(refuse)
      if (bytesRead < bytes.length) throw new Problem('unavailable', `${name} is cut short`)
      return bytes
    } finally {
      await file.close()
    }
  }

  async readWhole(name: string): Promise<{ bytes: Uint8Array; version: string } | undefined> {
    const bytes = await readFile(join(this.root, name)).catch(unlessAbsent)
    return bytes && { bytes, version: hash('sha256', bytes) }
  }

  async write(name: string, bytes: Uint8Array, over?: string | null): Promise<string> {
    const path = join(this.root, name)
    const draft = join(this.root, `.draft-${randomBytes(8).toString('hex')}`)
    try {
      const firstMade = await mkdir(dirname(path), { recursive: true })
      const file = await open(draft, 'wx')
      try {
        await file.writeFile(bytes)
        await file.sync()
      } finally {
        await file.close()
      }
      if (over !== undefined && ((await this.readWhole(name))?.version ?? null) !== over) throw changedMeanwhile()
      await rename(draft, path)
      // A name outlasts a power cut only once its folder is on the disk too, and so on for each new folder.
      for (let made = path; ; made = dirname(made)) {
        await syncFolder(dirname(made))
        if (made.length <= (firstMade ?? path).length) break
      }
      return over === undefined ? '' : hash('sha256', bytes)
    } catch (error) {
      // If this fails too, the next run removes it.
      await Promise.allSettled([rm(draft)])
      refuse(error)
    }
  }

  async remove(name: string): Promise<void> {
    const path = join(this.root, name)
    await rm(path, { force: true }).catch(refuse)
    await rmdir(dirname(path)).catch((error) => codeOf(error) === 'ENOTEMPTY' || unlessAbsent(error))
  }

  async removeDrafts(): Promise<void> {
    const entries = (await readdir(this.root).catch(unlessAbsent)) ?? []
    for (const entry of entries) if (DRAFT.test(entry)) await rm(join(this.root, entry), { force: true }).catch(refuse)
  }
}
