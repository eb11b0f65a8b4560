import { statSync } from 'node:fs'
import { PLACE_HINT, type Place, placeName, readPlace } from '../../config/dataset-place.js'
import type { AwsSettings } from '../../config/environment.js'
import { DatasetThread } from '../../dataset/thread.js'
import { Problem } from '../../runtime/problem.js'
import type { EventSource } from './dump.js'
import type { DumpRecord } from './scanner.js'

const MAX_LISTED = 20

/** A dataset's events, for `import`. They are numbered through all of its files, as the lines of a dump are. */
class DatasetSource implements EventSource {
  rejected = 0
  fraction?: number
  /** Each file so far, with the number of its first event. */
  private readonly files: { name: string; first: number }[] = []

  constructor(
    private readonly place: Place,
    private readonly aws: AwsSettings,
    private readonly say: (text: string) => void,
  ) {}

  async *records(signal: AbortSignal): AsyncGenerator<DumpRecord[]> {
    const thread = new DatasetThread({ role: 'reader', place: this.place, aws: this.aws }, signal)
    let line = 1
    try {
      for (let group = await thread.remote.next(); group; group = await thread.remote.next()) {
        if (this.files.at(-1)?.name !== group.file) this.files.push({ name: group.file, first: line })
        this.fraction = group.fraction
        yield group.events.map((json) => ({ line: line++, json: Buffer.from(json) }))
      }
    } catch (error) {
      if (!(error instanceof Problem) || signal.aborted) throw error
      throw new Problem(error.code, `cannot read ${placeName(this.place)}: ${error.message}`)
    } finally {
      await thread.end()
    }
  }

  where(line: number): string {
    const file = this.files.findLast(({ first }) => first <= line)
    return `row ${line - (file?.first ?? 1) + 1} of ${file?.name}`
  }

  reject(line: number, reason: string): void {
    if (++this.rejected <= MAX_LISTED) this.say(`${this.where(line)}: ${reason}`)
  }

  finish(valid: number): void {
    if (this.rejected > MAX_LISTED)
      this.say(`${this.rejected} were rejected, of which the first ${MAX_LISTED} are listed above`)
    if (valid === 0 && this.rejected > 0)
      throw new Problem('unavailable', `${placeName(this.place)} holds no valid event`)
  }
}

/** Undefined unless `typed` is a folder or in a bucket. */
export function openDataset(typed: string, aws: AwsSettings, say: (text: string) => void): EventSource | undefined {
  if (!/^s3:/i.test(typed) && !isFolder(typed)) return undefined
  const place = readPlace(typed)
  if (!place) throw new Problem('invalid', `that is no place for a dataset: ${PLACE_HINT}`)
  return new DatasetSource(place, aws, say)
}

function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory()
  } catch {
    // It is then opened as a file, which says what is wrong.
    return false
  }
}
