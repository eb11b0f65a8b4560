import { Readable } from 'node:stream'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Dump } from '../../src/cli/dump/dump.js'
import { DumpScanner } from '../../src/cli/dump/scanner.js'
import { makeEvent } from '../support/events.js'

const events = [
  makeEvent({ content: 'é😀\u2028 "quoted" \\', tags: [['t', '}]'], []] }),
  makeEvent({ kind: 6, content: JSON.stringify(makeEvent()) }),
  makeEvent({ content: '{"sig":\n[' }),
]
const json = (value: unknown, indent?: number) => JSON.stringify(value, null, indent)
const lines = events.map((event) => json(event))

const FORMS = {
  'JSON Lines': lines.join('\n'),
  'lines with commas, blanks and byte-order marks': `\n${lines.join(',\n\n\ufeff')}\n\x1a`,
  'objects end to end': lines.join(''),
  'an array': json(events),
  'an indented array': json(events, 2),
  'arrays, one a line': `${json(events.slice(0, 2))}\n[]\n${json(events.slice(2))}`,
  'indented objects': events.map((event) => json(event, 4)).join('\n'),
  'a script': `// My notes\nconst data = ${json(events, 2)};\nexport default data;\n`,
  'a module': `module.exports=${json(events)}`,
  'relay messages': [
    ['AUTH', 'challenge'],
    ['EVENT', 'sub', events[0]],
    ['NOTICE', 'slow {down'],
    ['EVENT', events[1]],
    ['OK', events[1].id, true, ''],
    ['COUNT', 'sub', { count: 3 }],
    ['EVENT', 'sub', events[2]],
    ['EOSE', 'sub'],
  ]
    .map((message) => json(message))
    .join('\n'),
  'an array of messages': json(
    events.map((event) => ['EVENT', 'sub', event]),
    2,
  ),
  'an object around them': json({ pubkey: events[0].pubkey, about: { version: 1 }, events }, 2),
  'an object around each': events.map((event) => json({ relay: 'wss://relay.example.com', event })).join('\n'),
}

const ENCODINGS = [
  (text: string) => Buffer.from(text),
  (text: string) => Buffer.from(`\ufeff${text}`),
  (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
]

const cut = (bytes: Buffer, size: number) =>
  Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) => bytes.subarray(at * size, (at + 1) * size))

async function read(input: string | Buffer | Iterable<Buffer>) {
  const said = []
  const chunks = typeof input === 'string' || Buffer.isBuffer(input) ? [Buffer.from(input)] : input
  const dump = new Dump({ name: 'dump', stream: Readable.from(chunks) }, (text) => said.push(text))
  const found = []
  let failure: string
  try {
    for await (const records of dump.records(new AbortController().signal)) found.push(...records)
    dump.finish(found.length)
  } catch (error) {
    if (error.name !== 'Problem') throw error
    failure = error.message
  }
  return { texts: found.map((record) => record.json.toString()), at: found.map(({ line }) => line), said, failure }
}

test.each(Object.entries(FORMS))('reads %s, however it is encoded, packed and cut', async (_, text) => {
  const plain = await read(text)
  const saved = [fc.constantFrom('\n', '\r\n', '\r'), fc.constantFrom(...ENCODINGS), fc.boolean()] as const
  const property = fc.asyncProperty(...saved, fc.integer({ min: 1, max: 300 }), async (end, encode, isPacked, size) => {
    const bytes = encode(text.replaceAll('\n', end))
    const { texts, ...rest } = await read(cut(isPacked ? gzipSync(bytes) : bytes, size))
    expect(texts.map((found) => JSON.parse(found))).toEqual(events)
    expect(rest).toEqual({ at: plain.at, said: [], failure: undefined })
  })
  await fc.assert(property, { seed: 1, numRuns: 15 })
})

test('an event with fields of its own, and gzip files that were joined and padded', async () => {
  const extended = json({ _id: { $oid: 'a1' }, ...events[0], seen: [{ url: 'wss://relay.example.com' }] })
  const packed = Buffer.concat([gzipSync(`${extended}\n`), gzipSync(lines[1]), Buffer.alloc(512)])
  expect(await read(cut(packed, 100))).toEqual({ texts: [extended, lines[1]], at: [1, 2], said: [] })
})

test('a line that is cut anywhere is named, and costs no other', async () => {
  for (const whole of [lines[0], json(['EVENT', 'sub', events[0]])]) {
    for (let length = 2; length < whole.length - 1; length++) {
      const { texts, said } = await read([lines[1], whole.slice(0, length), lines[2], whole].join('\n'))
      expect({ length, texts, said }).toEqual({
        length,
        texts: [lines[1], lines[2], lines[0]],
        said: [expect.stringMatching(/^line 2: /)],
      })
    }
  }
})

test('no junk between the lines costs an event', async () => {
  const junk = fc.string({
    unit: fc.constantFrom(...'{}[]",:\\ \nx\0', '"sig":', '["EVENT",', '{"a":['),
    maxLength: 80,
  })
  const property = fc.asyncProperty(fc.array(junk, { minLength: 3, maxLength: 3 }), async (noise) => {
    const { texts } = await read(lines.map((line, index) => `junk${noise[index]}\n${line}\n`).join(''))
    expect(texts.filter((text) => lines.includes(text))).toEqual(lines)
  })
  await fc.assert(property, { seed: 2, numRuns: 500 })
})

test('a file that is damaged anywhere gives the same however it is cut, and loses nothing in silence', async () => {
  const damage = fc.record({ at: fc.nat(), length: fc.nat(30), put: fc.uint8Array({ maxLength: 3 }) })
  const form = fc.constantFrom(FORMS['JSON Lines'], FORMS['an array'], FORMS['a script'], FORMS['indented objects'])
  const property = fc.asyncProperty(form, damage, async (text, { at, length, put }) => {
    const bytes = Buffer.from(text)
    const from = at % bytes.length
    const damaged = Buffer.concat([bytes.subarray(0, from), put, bytes.subarray(from + length)])
    const whole = await read(damaged)
    expect(await read(cut(damaged, 61))).toEqual(whole)
    // Two that have run together are one record, which the verifier refuses or reads as one event.
    const signatures = events.filter(({ sig }) => whole.texts.some((found) => found.includes(sig.slice(0, 40))))
    expect(signatures.length === 3 || whole.texts.length === 3 || whole.said.length > 0 || !!whole.failure).toBe(true)
  })
  await fc.assert(property, { seed: 3, numRuns: 300 })
})

test.each([
  ['an indented event', json(events, 2).replace('"quoted', '\n'), 2, /^line 2: .*damaged$/],
  ['the end of an array', json(events, 2).slice(0, -2), 3, /^line 1: .*the file is cut short$/],
  ['an item of an array', json([events[0], null, 7, events[1]]), 2, /^line 1: this is not JSON$/],
  ['an unsigned event', `${lines[0]}\n{"kind":1,"content":""}`, 1, /^line 2: .*a sig$/],
  ['a message', `${lines[0]}\n["EVENT","sub"]`, 1, /^line 2: .*not an event$/],
])('a fault in %s is said once', async (_, text, count, message) => {
  const { texts, said } = await read(text)
  expect([texts.length, said]).toEqual([count, [expect.stringMatching(message)]])
})

test('many bad lines get a summary', async () => {
  const { said } = await read(`${'oops\n'.repeat(500)}${lines[0]}\n${'{}\n'.repeat(30)}`)
  expect(said.slice(19)).toEqual([
    'line 20: this is not JSON',
    '530 were rejected, of which the first 20 are listed above:',
    '  500: this is not JSON',
    '  30: this is JSON, but not an event',
  ])
})

test.each([
  ['a table', 'id,pubkey,content\n1,2,"{three}"\n'.repeat(100), /holds no Nostr events \(line 1: /],
  ['a page', '<!doctype html>\n<style>p { color: red }</style>', /holds no Nostr events/],
  ['other JSON', json({ name: 'alice', relays: ['wss://relay.example.com'] }, 2), /holds no Nostr events/],
  ['a list of strings', json(lines), /holds no Nostr events/],
  ['a picture', Buffer.from('89504e470d0a1a0a0000000d49484452', 'hex'), /holds no Nostr events/],
  ['a zip file', Buffer.from('504b0304', 'hex'), /unzip -p/],
  ['gzip in gzip', gzipSync(gzipSync(lines[0])), /zcat/],
  ['half a gzip file', Buffer.from('1f8b0800', 'hex'), /cut short or damaged/],
])('%s gets one message', async (_, input, message) => {
  expect(await read(input)).toMatchObject({ texts: [], said: [], failure: expect.stringMatching(message) })
})

test('an endless bomb is refused, and what came before it is kept', async () => {
  const member = gzipSync(Buffer.alloc(2 ** 23, 'a'))
  function* bomb(start: string) {
    yield gzipSync(start)
    for (;;) yield member
  }
  expect((await read(gzipSync(`${lines[0]}${'\nx'.repeat(2e5)}`))).failure).toMatch(/little but bad lines/)
  expect((await read(bomb('"'))).failure).toMatch(/first 34 MB hold no event/)
  expect(await read(bomb(`${lines[0]}{"content":"`))).toMatchObject({
    texts: [lines[0]],
    failure: expect.stringMatching(/over 100 times its size/),
  })
})

test.each(['{"sig":"', '{"a":[', '[', 'x'])('text that goes on after %s is not kept', (start) => {
  const reasons = new Set()
  const scanner = new DumpScanner(1000, (_, reason) => reasons.add(reason))
  scanner.push(Buffer.from(start))
  for (let chunk = 0; chunk < 100; chunk++) scanner.push(Buffer.from(start.replaceAll('"', '').repeat(100)))
  const kept = JSON.stringify(scanner, (key, value) => (key === 'bytes' ? 'x'.repeat(value.data.length) : value))
  expect(kept.length).toBeLessThan(10_000)
  expect(scanner.push(Buffer.from(`\n${lines[0]}`))).toMatchObject([{ line: 2 }])
  scanner.end()
  expect(reasons.size).toBeGreaterThan(0)
})
