import { createGunzip } from 'node:zlib'
import { messageOf, Problem } from '../../runtime/problem.js'
import { sniffEncoding } from '../../runtime/text.js'

type Bytes = AsyncIterable<Buffer>

const GZIP = '1f8b'
const UNPACKERS = {
  [GZIP]: 'zcat',
  '28b52ffd': 'zstdcat',
  fd377a58: 'xzcat',
  '425a68': 'bzcat',
  '504b0304': 'unzip -p',
}
const HEAD_BYTES = 4
/** Ids and signatures do not compress, so real dumps unpack to under ten times their size. A bomb gives a thousand. */
const MAX_RATIO = 100
/** Room for a few of the largest events, however well they compress. */
const FREE_BYTES = 2 ** 25
/** Unpacked at once; it can give 8 MiB. */
const PIECE_BYTES = 2 ** 13

/** The first bytes, and the whole again. */
async function peek(bytes: Bytes): Promise<[Buffer, Bytes]> {
  const rest = bytes[Symbol.asyncIterator]()
  let head: Buffer = Buffer.alloc(0)
  while (head.length < HEAD_BYTES) {
    const { done, value } = await rest.next()
    if (done) break
    head = Buffer.concat([head, value])
  }
  async function* whole(): AsyncGenerator<Buffer> {
    yield head
    yield* { [Symbol.asyncIterator]: () => rest }
  }
  return [head, whole()]
}

/** Fed by hand: in a pipeline, a damaged end would discard what was unpacked before it and not yet read. */
async function* gunzipped(packed: Bytes): AsyncGenerator<Buffer> {
  const ready: Buffer[] = []
  let [packedBytes, unpackedBytes] = [0, 0]
  let damage: unknown
  let wake = (): void => {}
  const gunzip = createGunzip({ chunkSize: 2 ** 16 })
    .on('data', (chunk: Buffer) => ready.push(chunk))
    .on('error', (error) => {
      damage = error
    })
    .on('close', () => wake())

  async function* feed(piece?: Buffer): AsyncGenerator<Buffer> {
    // It closes early at the zeros with which some programs pad a file.
    if (gunzip.destroyed) return
    await new Promise<void>((resolve) => {
      wake = resolve
      if (piece) gunzip.write(piece, () => resolve())
      else gunzip.end()
    })
    packedBytes += piece?.length ?? 0
    for (const chunk of ready.splice(0)) {
      unpackedBytes += chunk.length
      if (unpackedBytes > FREE_BYTES + MAX_RATIO * packedBytes) {
        const cause = `it unpacks to over ${MAX_RATIO} times its size, as no real dump does`
        throw new Problem('invalid', `${cause}; if you trust it, pipe it through zcat`)
      }
      yield chunk
    }
    if (damage) throw new Problem('invalid', `its gzip data is cut short or damaged (${messageOf(damage)})`)
  }

  try {
    for await (const chunk of packed) {
      for (let at = 0; at < chunk.length; at += PIECE_BYTES) yield* feed(chunk.subarray(at, at + PIECE_BYTES))
    }
    yield* feed()
  } finally {
    gunzip.destroy()
  }
}

/** A file's text as UTF-8, whether it was saved as that or as UTF-16, and gzipped or not. */
export async function* utf8Of(file: Bytes): AsyncGenerator<Buffer> {
  let [head, bytes] = await peek(file)
  if (head.toString('hex', 0, 2) === GZIP) [head, bytes] = await peek(gunzipped(bytes))
  const [, unpacker] = Object.entries(UNPACKERS).find(([mark]) => head.toString('hex', 0, 4).startsWith(mark)) ?? []
  if (unpacker) throw new Problem('invalid', `it is compressed; unpack it with ${unpacker}, and pipe that in`)
  const encoding = sniffEncoding(head)
  if (encoding === 'utf-8') return yield* bytes
  const decoder = new TextDecoder(encoding)
  for await (const chunk of bytes) yield Buffer.from(decoder.decode(chunk, { stream: true }))
}
