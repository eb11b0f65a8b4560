import { Readable } from 'node:stream'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { linesOf } from '../../src/cli/lines.js'

const ENCODINGS = [
  (text: string) => Buffer.from(text),
  (text: string) => Buffer.from(`\ufeff${text}`),
  (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
]

test('gives the same numbered lines in any encoding, with any line ends, however the bytes are cut', async () => {
  const line = fc.string({ unit: fc.constantFrom(...'{a é😀\u2028'), maxLength: 12 })
  const [end, encoding] = [fc.constantFrom('\n', '\r\n', '\r'), fc.constantFrom(...ENCODINGS)]
  const property = fc.asyncProperty(
    fc.array(line),
    end,
    encoding,
    fc.integer({ min: 1, max: 9 }),
    async (lines, ending, encode, size) => {
      const bytes = encode(lines.join(ending))
      const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) =>
        bytes.subarray(at * size, (at + 1) * size),
      )
      const read = (await Readable.from(linesOf(Readable.from(chunks), 10)).toArray()).flat()
      const expected = lines.map((text, at) => ({ number: at + 1, text: text.length > 10 ? undefined : text.trim() }))
      expect(read).toEqual(expected.filter(({ text }) => text !== ''))
    },
  )
  await fc.assert(property, { seed: 1, numRuns: 300 })
})
