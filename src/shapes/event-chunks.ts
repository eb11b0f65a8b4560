import { sha256 } from '@noble/hashes/sha2.js'
import { bytesToHex, concatBytes, utf8ToBytes } from '@noble/hashes/utils.js'

// The client reads chunks in browsers too, so nothing here is Node's own but the Buffer that packs them.

export const NDJSON = 'application/x-ndjson'
export const MAX_CHUNKS = 100
/** The most JSON in one chunk. Compressed events come to a little under half their size in base64. */
const CHUNK_BYTES = { plain: 64_000, gzip: 160_000 }
const MAX_UNPACKED_BYTES = 2 ** 24

export const sha256Hex = (text: string): string => bytesToHex(sha256(utf8ToBytes(text)))

/** The `digest` of a set of event ids. */
export function digestOf(ids: string[]): string {
  return sha256Hex(ids.toSorted().join(''))
}

async function through(codec: CompressionStream | DecompressionStream, bytes: Uint8Array): Promise<Uint8Array> {
  const reader = new Blob([new Uint8Array(bytes)]).stream().pipeThrough<Uint8Array>(codec).getReader()
  const parts: Uint8Array[] = []
  let size = 0
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    size += next.value.length
    if (size > MAX_UNPACKED_BYTES) throw new Error(`a chunk unpacks to more than ${MAX_UNPACKED_BYTES} bytes`)
    parts.push(next.value)
  }
  return concatBytes(...parts)
}

async function gzip(text: string): Promise<string> {
  return Buffer.from(await through(new CompressionStream('gzip'), utf8ToBytes(text))).toString('base64')
}

async function gunzip(base64: string): Promise<string> {
  const packed = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0))
  return new TextDecoder().decode(await through(new DecompressionStream('gzip'), packed))
}

export async function decodeChunk(content: string, isGzip: boolean): Promise<string[]> {
  return (isGzip ? await gunzip(content) : content).split('\n').filter(Boolean)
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

  const cutChunk = async (): Promise<boolean> => {
    if (chunks.length === MAX_CHUNKS) return false
    for (let count = waiting.length; count > 0; count = Math.floor(count * 0.9)) {
      const text = `${waiting.slice(0, count).join('\n')}\n`
      const content = isGzip ? await gzip(text) : text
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
      while (waitingBytes > room) if (!(await cutChunk())) return undefined
    }
  }
  while (waiting.length > 0) if (!(await cutChunk())) return undefined
  return chunks
}
