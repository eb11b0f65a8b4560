import { sniffEncoding } from '../runtime/text.js'

export interface Line {
  /** From 1, blank lines counted. */
  number: number
  /** Trimmed; undefined when it is too long to keep. */
  text: string | undefined
}

async function* decoded(bytes: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let start = Buffer.alloc(0)
  let decoder: InstanceType<typeof TextDecoder> | undefined
  for await (const chunk of bytes) {
    if (decoder) yield decoder.decode(chunk, { stream: true })
    else {
      start = Buffer.concat([start, chunk])
      if (start.length < 2) continue
      decoder = new TextDecoder(sniffEncoding(start))
      yield decoder.decode(start, { stream: true })
    }
  }
  yield `${decoder ? decoder.decode() : start}\n`
}

/** The lines that are not blank, a chunk's worth at a time, of UTF-8 or UTF-16 text of any size with any line ends. */
export async function* linesOf(bytes: AsyncIterable<Buffer>, maxLength: number): AsyncGenerator<Line[]> {
  let number = 1
  let pending: string | undefined = ''
  let endedInReturn = false
  for await (const chunk of decoded(bytes)) {
    if (chunk === '') continue
    const parts = chunk.slice(endedInReturn && chunk[0] === '\n' ? 1 : 0).split(/\r\n?|\n/)
    endedInReturn = chunk.endsWith('\r')
    const lines: Line[] = []
    for (const [index, part] of parts.entries()) {
      pending = pending === undefined || pending.length + part.length > maxLength ? undefined : pending + part
      if (index === parts.length - 1) break
      // `trim` also removes the byte-order marks that joining files leaves inside.
      const text = pending?.trim()
      if (text !== '') lines.push({ number, text })
      number++
      pending = ''
    }
    yield lines
  }
}
