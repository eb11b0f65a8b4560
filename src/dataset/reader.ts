import { Problem } from '../runtime/problem.js'
import { MANIFEST, parseManifest, tableOf } from './manifest.js'
import { groupsOf } from './parquet.js'
import type { Target } from './target.js'

/** The events of a row group, as JSON, and how much of the dataset has been read, from 0 to 1. */
export interface ReadEvents {
  file: string
  events: string[]
  fraction: number
}

/** Whatever the row holds, since the verifier judges it. */
function asSigned({ id, pubkey, created_at, kind, tags, content, sig, exact }: Record<string, unknown>): string {
  const event = { id, pubkey, created_at, kind, tags, content, sig }
  try {
    if (typeof exact === 'string') [event.tags, event.content] = JSON.parse(exact)
  } catch {
    // The columns stand, and the verifier finds that they do not fit the id.
  }
  return JSON.stringify(event, (_, value) => (typeof value === 'bigint' ? Number(value) : value))
}

/** Reads the events of a dataset back, or of a copy of some of its files. It is meant to be called in a thread too. */
export class DatasetReader {
  private readonly groups = this.read()

  constructor(private readonly target: Target) {}

  /** Undefined at the end. */
  async next(): Promise<ReadEvents | undefined> {
    return (await this.groups.next()).value
  }

  /** The manifest leaves out what a writer that was killed has left, which may be what it was erasing. */
  private async eventFiles(): Promise<{ name: string; bytes: number }[]> {
    const manifest = await this.target.readWhole(MANIFEST)
    if (manifest) return parseManifest(manifest.bytes).files.filter(({ name }) => tableOf(name) === 'events')
    const files = []
    for await (const file of this.target.list('events/')) if (file.name.endsWith('.parquet')) files.push(file)
    if (files.length > 0) return files
    throw new Problem('invalid', `it is not a dataset: it has neither ${MANIFEST} nor Parquet files under events/`)
  }

  private async *read(): AsyncGenerator<ReadEvents, undefined> {
    const files = await this.eventFiles()
    const total = files.reduce((sum, { bytes }) => sum + bytes, 0)
    let done = 0
    for (const { name, bytes } of files) {
      const read = (start: number, end: number): Promise<Uint8Array> => {
        done += end - start
        return this.target.read(name, start, end)
      }
      const before = done
      for await (const rows of groupsOf<Record<string, unknown>>({ name, bytes, read })) {
        yield { file: name, events: rows.map(asSigned), fraction: Math.min(done, before + bytes) / total }
      }
      done = before + bytes
    }
  }
}
