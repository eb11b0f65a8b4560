// The files' side, without a database or a thread.
import { randomUUID } from 'node:crypto'
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { readPlace } from '../../src/config/dataset-place.js'
import { Folder } from '../../src/dataset/folder.js'
import { monthOf, parseManifest } from '../../src/dataset/manifest.js'
import { nextMerge } from '../../src/dataset/merge-plan.js'
import { Draft, groupsOf, inMemory } from '../../src/dataset/parquet.js'
import { DatasetReader } from '../../src/dataset/reader.js'
import { TABLES } from '../../src/dataset/tables.js'
import { DatasetWriter } from '../../src/dataset/writer.js'
import { bulk } from '../support/archive.js'
import { idsOf } from '../support/events.js'
import { filesIn, newFolder, rowsIn } from './site.js'

const ID = randomUUID()
const EVENTS = bulk(12, 1_700_000_000, (index) => ({
  content: 'x',
  seq: index + 1,
  exact: null,
  seen: [[1, 1_700_000_000]],
}))
const BAN = { mark: 1, type: 'event', id: EVENTS[0].id }

/** As a run does, with a commit for every two of the first `head` events. */
async function write(target, head: number, marks = []) {
  const writer = new DatasetWriter(target)
  let cursor = (await writer.look())?.cursor ?? { seq: 0, sighting: 0, check: 0, mark: 0 }
  await writer.begin({ id: ID, run: 1, cursor, head }, new Map([[1, 'wss://a.example.com/']]))
  await writer.erase(marks, 0)
  while (cursor.seq < head) {
    writer.addEvents(JSON.stringify(EVENTS.slice(cursor.seq, cursor.seq + 2)))
    cursor = { ...cursor, seq: cursor.seq + 2 }
    await writer.commit(cursor)
  }
  while (await writer.merge());
}

/** A folder whose process dies before its `steps`th change. */
function dying(folder: string, steps: number) {
  const target = new Folder(folder)
  const underWay = []
  let left = steps
  for (const name of ['write', 'remove']) {
    const change = target[name].bind(target)
    target[name] = async (...args) => {
      if (left-- <= 0) return Promise.all(underWay).then(() => Promise.reject(new Error('killed')))
      underWay.push(change(...args))
      return underWay.at(-1)
    }
  }
  return target
}

test('after a kill at any step of erasing, writing and merging, the next run leaves each row once', async () => {
  const start = newFolder()
  await write(new Folder(start), 8)
  let steps = 0
  for (let wasKilled = true; wasKilled; steps++) {
    const folder = newFolder()
    cpSync(start, folder, { recursive: true })
    writeFileSync(join(folder, '.draft-0123456789abcdef'), 'half a file')
    wasKilled = await write(dying(folder, steps), 12, [BAN]).then(
      () => false,
      ({ message }) => expect(message).toBe('killed') ?? true,
    )
    // Meanwhile every file can be read, and nothing that was there is lacking.
    expect(idsOf(await rowsIn(folder, 'events'))).toEqual(expect.arrayContaining(idsOf(EVENTS.slice(1, 8))))
    await write(new Folder(folder), 12, [BAN])
    expect(idsOf(await rowsIn(folder, 'events'))).toEqual(idsOf(EVENTS.slice(1)))
    expect(idsOf(await rowsIn(folder, 'sightings'))).toEqual(idsOf(EVENTS.slice(1)))
    expect(filesIn(folder)).toHaveLength(2)
    expect(readdirSync(folder).sort()).toEqual(['dataset.json', 'events', 'sightings'])
  }
  expect(steps).toBeGreaterThan(25)
})

test('a writer that another has overtaken commits nothing', async () => {
  const folder = newFolder()
  await write(new Folder(folder), 2)
  const stale = new DatasetWriter(new Folder(folder))
  const { cursor } = await stale.look()
  await stale.begin({ id: ID, run: 1, cursor, head: 4 }, new Map())
  await write(new Folder(folder), 6)
  stale.addEvents(JSON.stringify(EVENTS.slice(2, 4)))
  await expect(stale.commit({ ...cursor, seq: 4 })).rejects.toThrow('another process wrote to it meanwhile')
  await write(new Folder(folder), 6)
  expect(idsOf(await rowsIn(folder, 'events'))).toEqual(idsOf(EVENTS.slice(0, 6)))
})

test('any tags and text come back as they went in', async () => {
  const text = fc.oneof(fc.string({ unit: 'binary' }), fc.constantFrom('', '\ufeffa', 'p'))
  const fields = fc.record({ tags: fc.array(fc.array(text)), content: text, created_at: fc.maxSafeNat() })
  const comesBack = async (some) => {
    const { seen: _, ...event } = EVENTS[0]
    const rows = some.map((each) => ({ ...event, first_seen: null, ...each }))
    const draft = new Draft(TABLES.events)
    for (const [index, row] of rows.entries()) {
      draft.add(row)
      if (index === 2) draft.endGroup()
    }
    const back = []
    for await (const group of groupsOf(inMemory('file', draft.finish().content))) back.push(...group)
    expect(back).toEqual(rows)
  }
  const examples = [[[{ tags: [] }]], [[{ tags: [[]] }, { tags: [[], [''], []] }]]]
  await fc.assert(fc.asyncProperty(fc.array(fields, { minLength: 1 }), comesBack), { seed: 1, numRuns: 60, examples })
})

test('reading takes a copy without its manifest, and names a damaged file', async () => {
  const folder = newFolder()
  await write(new Folder(folder), 2)
  rmSync(join(folder, 'dataset.json'))
  expect((await new DatasetReader(new Folder(folder)).next()).events).toHaveLength(2)
  const [name] = filesIn(folder)
  writeFileSync(join(folder, name), readFileSync(join(folder, name)).subarray(0, -9))
  await expect(new DatasetReader(new Folder(folder)).next()).rejects.toThrow(`${name} is damaged`)
  await expect(new DatasetReader(new Folder(newFolder())).next()).rejects.toThrow('it is not a dataset')
})

test.each([
  ['{"title": "my data"}', 'it holds something other than a dataset'],
  ['{"format": "relaysonde-dataset", "version": 2}', 'a later version'],
  ['{"format": "relaysonde-data', 'is damaged'],
])('the manifest %s is refused', (text, message) => expect(() => parseManifest(Buffer.from(text))).toThrow(message))

test('a manifest cannot name a file outside the dataset', async () => {
  const folder = newFolder()
  await write(new Folder(folder), 2)
  const text = readFileSync(join(folder, 'dataset.json'), 'utf8').replace('"events/', '"events/../../')
  expect(() => parseManifest(Buffer.from(text))).toThrow('is damaged')
})

test('merging keeps the files few and of bounded size, and writes a row only a few times', () => {
  let [files, rewritten] = [[], 0]
  const [count, bytes] = [3000, 100_000]
  for (let index = 0; index < count; index++) {
    files.push({ name: `events/month=2026-01/${index}`, bytes })
    for (let small = nextMerge(files); small; small = nextMerge(files)) {
      const merged = { name: small[0].name, bytes: small.reduce((sum, file) => sum + file.bytes, 0) }
      files = [...files.filter((file) => !small.includes(file)), merged]
      rewritten += merged.bytes
    }
  }
  expect(files.length).toBeLessThan(45)
  expect(Math.max(...files.map((file) => file.bytes))).toBeLessThanOrEqual(40e6)
  expect(rewritten / (count * bytes)).toBeLessThan(6)
  expect(
    nextMerge([1, 2, 3, 4, 5].map((month) => ({ name: `events/month=2026-0${month}/a`, bytes: 1 }))),
  ).toBeUndefined()
})

test.each([
  [0, '1970-01'],
  [Date.UTC(2100, 0) / 1000 - 1, '2099-12'],
  [Date.UTC(50_000, 0) / 1000, '9999-12'],
  [Number.MAX_SAFE_INTEGER, '9999-12'],
])('%i is in the month %s', (seconds, month) => expect(monthOf(seconds)).toBe(month))

test.each([
  ['s3://bucket', { bucket: 'bucket', prefix: '' }],
  ['s3://my.bucket//a b/c/', { bucket: 'my.bucket', prefix: 'a b/c/' }],
  ['/srv/nostr/', { folder: '/srv/nostr' }],
  ['s3:/bucket', undefined],
  ['s3://', undefined],
  ['s3://key:secret@bucket', undefined],
  ['s3://bucket/a/../b', undefined],
  ['gs://bucket', undefined],
])('the place %s', (text, place) => expect(readPlace(text)).toEqual(place))
