import pLimit from 'p-limit'
import { Problem } from '../runtime/problem.js'
import { plural } from '../runtime/wording.js'
import { hasAnyKey } from './keys.js'
import {
  commitOf,
  type DataFile,
  holdsSomethingElse,
  MANIFEST,
  type Manifest,
  newFileName,
  parseManifest,
  TABLE_NAMES,
  type TableName,
  tableOf,
} from './manifest.js'
import { type Encoded, inMemory, type Readable } from './parquet.js'
import type { Target } from './target.js'

const REQUESTS_AT_ONCE = 4

export interface NewFile extends Encoded {
  partition: string
  head: number
}

export interface Stored {
  manifest: Manifest
  version: string | null
}

/** Undefined if the target is empty. */
export async function readManifest(target: Target): Promise<Stored | undefined> {
  const found = await target.readWhole(MANIFEST)
  if (found) return { manifest: parseManifest(found.bytes), version: found.version }
  for await (const { name } of target.list('')) {
    throw commitOf(name) === undefined
      ? holdsSomethingElse()
      : new Problem('invalid', `its ${MANIFEST} is gone; put it back`)
  }
  return undefined
}

/**
 * The files of a dataset, changed by commits: new files are written, then the manifest is replaced, then old files are
 * removed. So whenever a process is killed, the files that the manifest does not name are all that there is to undo.
 */
export class FileSet {
  bytesRead = 0
  private readonly limit = pLimit(REQUESTS_AT_ONCE)

  constructor(
    private readonly target: Target,
    private stored: Stored,
  ) {}

  get manifest(): Manifest {
    return this.stored.manifest
  }

  of(table: TableName): DataFile[] {
    return this.manifest.files.filter(({ name }) => tableOf(name) === table)
  }

  /** Undoes a commit that was cut short. With `acceptsLoss`, it goes on without files that are gone. */
  async recover(acceptsLoss: boolean): Promise<void> {
    const { files, commit } = this.manifest
    const strays = new Map<string, number>()
    for (const table of TABLE_NAMES) {
      for await (const { name, bytes } of this.target.list(`${table}/`)) {
        if (commitOf(name) !== undefined) strays.set(name, bytes)
      }
    }
    const later = [...strays.keys()].find((name) => (commitOf(name) ?? 0) > commit + 1)
    if (later) throw new Problem('invalid', `its ${MANIFEST} is older than ${later}; put the newest back`)
    const lost = files.filter(({ name, bytes }) => strays.get(name) !== bytes)
    if (lost[0] && !acceptsLoss) {
      const what = `${plural(lost.length, 'file')} of it ${lost.length > 1 ? 'are' : 'is'} gone or changed`
      throw new Problem(
        'invalid',
        `${what} (${lost[0].name}); put that right, or run "relaysonde dataset" with --adopt`,
      )
    }
    for (const file of files) if (!lost.includes(file)) strays.delete(file.name)
    await this.all([...strays.keys()], (name) => this.target.remove(name))
    await this.target.removeDrafts?.()
    this.manifest.files = files.filter((file) => !lost.includes(file))
  }

  async commit(added: NewFile[], removed: DataFile[] = [], changes: Partial<Manifest> = {}): Promise<void> {
    const commit = this.manifest.commit + 1
    const written = await this.all(added, async ({ partition, content, ...facts }) => {
      const name = newFileName(partition, commit)
      await this.target.write(name, content)
      return { name, ...facts }
    })
    const files = [...this.manifest.files.filter((file) => !removed.includes(file)), ...written]
    const manifest = { ...this.manifest, ...changes, commit, files }
    const text = `${JSON.stringify(manifest).replaceAll('{"name"', '\n{"name"')}\n`
    this.stored = { manifest, version: await this.target.write(MANIFEST, Buffer.from(text), this.stored.version) }
    await this.all(removed, ({ name }) => this.target.remove(name))
  }

  /** For some of its columns. */
  open({ name, bytes }: DataFile): Readable {
    const read = (start: number, end: number): Promise<Uint8Array> => {
      this.bytesRead += end - start
      return this.limit(() => this.target.read(name, start, end))
    }
    return { name, bytes, read }
  }

  /** For all of their columns: each in one request, one at a time. */
  async *load(files: DataFile[]): AsyncGenerator<Readable> {
    for (const file of files) yield inMemory(file.name, await this.open(file).read(0, file.bytes))
  }

  /** Those of `files` that have one of the fingerprints. */
  async having(keys: Set<number>, files: DataFile[]): Promise<DataFile[]> {
    if (keys.size === 0) return []
    const found = await this.all(files, async (file) => {
      const [start, end] = file.keys
      this.bytesRead += end - start
      return hasAnyKey(await this.target.read(file.name, start, end), keys)
    })
    return files.filter((_, index) => found[index])
  }

  private all<Item, Result>(items: Item[], work: (item: Item) => Promise<Result>): Promise<Result[]> {
    return Promise.all(items.map((item) => this.limit(work, item)))
  }
}
