import { createReadStream } from 'node:fs'
import { addAbortSignal, type Readable } from 'node:stream'
import { Problem } from '../../runtime/problem.js'
import { plainText } from '../../runtime/text.js'
import { openNamedFile } from '../named-file.js'
import { type DumpRecord, DumpScanner } from './scanner.js'
import { utf8Of } from './text.js'

const MAX_LISTED = 20
/** A file that has this much before anything like an event is of some other kind. */
const MAX_PREAMBLE = { bytes: 2 ** 25, badLines: 100_000 }
const FORMATS = 'JSON Lines, a JSON array, relay messages or a script backup, gzipped or not'

/** What `import` reads from. */
export interface EventSource {
  readonly rejected: number
  readonly fraction?: number
  records(signal: AbortSignal): AsyncGenerator<DumpRecord[]>
  /** A record's place, in words. */
  where(line: number): string
  reject(line: number, reason: string): void
  finish(valid: number): void
}

/** A file of events as clients and relays export them, read once and in little memory, with an account of its faults. */
export class Dump implements EventSource {
  /** Bad lines so far: those found here, and those given to `reject`. */
  rejected = 0
  private bytesRead = 0
  private holdsEvents = false
  private readonly reasons = new Map<string, number>()
  /** Kept back until it is clear that the file is a dump at all. */
  private readonly unsaid: string[] = []

  constructor(
    private readonly source: { name: string; stream: Readable; bytes?: number },
    private readonly say: (text: string) => void,
  ) {}

  /** How much has been read, from 0 to 1. Unknown for a pipe. */
  get fraction(): number | undefined {
    return this.source.bytes && this.bytesRead / this.source.bytes
  }

  /** What looks like events, a chunk's worth at a time. The caller verifies them, and gives the bad ones to `reject`. */
  async *records(signal: AbortSignal): AsyncGenerator<DumpRecord[]> {
    const { MAX_EVENT_BYTES } = await import('../../verifier/event-batch.js')
    const scanner = new DumpScanner(MAX_EVENT_BYTES, this.reject)
    let textBytes = 0
    try {
      for await (const text of utf8Of(this.counted(signal))) {
        const records = scanner.push(text)
        textBytes += text.length
        // Only a compressed file can have more bad lines than bytes.
        if (this.rejected > Math.max(this.bytesRead, MAX_PREAMBLE.badLines)) {
          throw new Problem('invalid', 'it unpacks to little but bad lines')
        }
        if (records.length > 0) {
          this.holdsEvents = true
          this.sayBadLines()
          yield records
        } else if (!this.holdsEvents && (textBytes > MAX_PREAMBLE.bytes || this.rejected > MAX_PREAMBLE.badLines)) {
          throw new Problem('unavailable', `its first ${Math.ceil(textBytes / 1e6)} MB hold no event; give ${FORMATS}`)
        }
      }
      scanner.end()
    } catch (error) {
      if (!(error instanceof Problem) || signal.aborted) throw error
      throw new Problem(error.code, `cannot read ${this.source.name}: ${error.message}`)
    } finally {
      this.source.stream.destroy()
    }
  }

  where(line: number): string {
    return `line ${line}`
  }

  /** The first few are listed by number, and the rest only counted. */
  reject = (line: number, reason: string): void => {
    this.reasons.set(reason, (this.reasons.get(reason) ?? 0) + 1)
    if (++this.rejected > MAX_LISTED) return
    this.unsaid.push(`${this.where(line)}: ${reason}`)
    if (this.holdsEvents) this.sayBadLines()
  }

  /** Sums up the bad lines that were not listed. Throws if there were only bad ones. */
  finish(valid: number): void {
    const { name } = this.source
    if (!this.holdsEvents && this.rejected > 0) {
      const first = this.unsaid[0] ? ` (${this.unsaid[0]})` : ''
      throw new Problem('unavailable', `${name} holds no Nostr events${first}; give ${FORMATS}`)
    }
    if (this.rejected > MAX_LISTED) {
      this.say(`${this.rejected} were rejected, of which the first ${MAX_LISTED} are listed above:`)
      for (const [reason, count] of [...this.reasons].sort((a, b) => b[1] - a[1])) this.say(`  ${count}: ${reason}`)
    }
    if (valid === 0 && this.rejected > 0) throw new Problem('unavailable', `${name} holds no valid event`)
  }

  private sayBadLines(): void {
    for (const text of this.unsaid.splice(0)) this.say(text)
  }

  private async *counted(signal: AbortSignal): AsyncGenerator<Buffer> {
    for await (const chunk of addAbortSignal(signal, this.source.stream) as AsyncIterable<Buffer>) {
      this.bytesRead += chunk.length
      yield chunk
    }
  }
}

/** With no file, or `-`, it is standard input. `say` gets each line for stderr. */
export function openDump(file: string | undefined, say: (text: string) => void): Dump {
  if (file === undefined || file === '-') {
    if (process.stdin.isTTY) throw new Problem('invalid', 'name a file of events, or pipe them in')
    return new Dump({ name: 'the input', stream: process.stdin }, say)
  }
  const { fd, bytes } = openNamedFile(file)
  const stream = createReadStream(file, { fd, highWaterMark: 2 ** 18 })
  return new Dump({ name: plainText(file), stream, bytes: bytes || undefined }, say)
}
