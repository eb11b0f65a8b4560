import { hash } from 'node:crypto'
import { gunzipSync, gzipSync } from 'node:zlib'

export const NDJSON = 'application/x-ndjson'
export const MAX_CHUNKS = 100
/** The most JSON in one chunk. Compressed events come to a little under half their size in base64. */
const CHUNK_BYTES = { plain: 64_000, gzip: 160_000 }

/** The `digest` of a set of event ids. */
export function digestOf(ids: string[]): string {
  return hash('sha256', ids.toSorted().join(''))
}

export function decodeChunk(content: string, isGzip: boolean): string[] {
  const text = isGzip ? gunzipSync(Buffer.from(content, 'base64'), { maxOutputLength: 2 ** 24 }).toString() : content
  return text.split('\n').filter(Boolean)
}

/** Packs lines into chunks that can each be read alone. Undefined if they need more than `MAX_CHUNKS`, or one fits in none. */
export async function packChunks(
  pages: AsyncIterable<string[]> | Iterable<string[]>,
  isGzip: boolean,
  fits: (content: string) => boolean,
): Promise<string[] | undefined> {
  const room = CHUNK_BYTES[isGzip ? 'gzip' : 'plain']
  const chunks: string[] = []
  const waiting: string[] = []
  let waitingBytes = 0

  const cutChunk = (): boolean => {
    if (chunks.length === MAX_CHUNKS) return false
    for (let count = waiting.length; count > 0; count = Math.floor(count * 0.9)) {
      const text = `${waiting.slice(0, count).join('\n')}\n`
      const content = isGzip ? gzipSync(text).toString('base64') : text
      if (!fits(content)) continue
      chunks.push(content)
      waiting.splice(0, count)
      waitingBytes -= Buffer.byteLength(text)
      return true
    }
    return false
  }

  for await (const lines of pages) {
    for (const line of lines) {
      waiting.push(line)
      waitingBytes += Buffer.byteLength(line) + 1
      while (waitingBytes > room) if (!cutChunk()) return undefined
    }
  }
  while (waiting.length > 0) if (!cutChunk()) return undefined
  return chunks
}
