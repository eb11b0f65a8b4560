import fc from 'fast-check'
import { expect, test } from 'vitest'
import { matches, parseFilterWithSearch } from '../../src/nostr/filter.js'
import { Indexer } from '../../src/services/search/indexer.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { rewritten, segmentFor } from '../../src/store/search/indexing.js'
import { gapsOf, nextToJoin } from '../../src/store/search/layout.js'
import { PostingSorter } from '../../src/store/search/posting-sorter.js'
import { eachPosting, MOST_ENTRIES, postingsOf } from '../../src/store/search/postings.js'
import { allPostingPages, dropIndex, openIndex, readIndex, writeSegment } from '../../src/store/search/segments.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { archiveWith, hex } from '../support/archive.js'
import { enabled, testContext } from '../support/context.js'
import { idsOf } from '../support/events.js'
import { caughtUp, indexed, many, note, profile } from './events.js'

const NEVER = new AbortController().signal

test('pages give back the postings that they were given, each once and strong if it ever was', async () => {
  const key = fc.oneof(fc.integer({ min: 0, max: 2 ** 48 - 1 }), fc.constantFrom(0, 2 ** 37, 2 ** 48 - 1))
  const given = fc.array(fc.tuple(key, fc.nat(MOST_ENTRIES - 1), fc.nat(1)), { maxLength: 3000, size: 'max' })
  const reversed = many(MOST_ENTRIES, (entry) => MOST_ENTRIES - 1 - entry)
  const property = fc.asyncProperty(given, async (postings) => {
    const sorter = new PostingSorter()
    const expected = new Map()
    for (const [key, entry, strong] of [...postings, ...postings.slice(0, 9).map(([key, entry]) => [key, entry, 0])]) {
      sorter.add(key, 2 * entry + strong)
      const list = expected.get(key) ?? expected.set(key, new Map()).get(key)
      list.set(entry, Math.max(list.get(entry) ?? 0, 2 * reversed[entry] + strong))
    }
    const { pages } = await sorter.pages(reversed)
    const listed = (key) =>
      pages.filter((page) => page.firstKey <= key && key <= page.lastKey).map(({ lists }) => postingsOf(lists, key))
    expect([...expected.keys()].map(listed).join(';')).toBe(
      [...expected.values()].map((list) => [...list.values()].sort((a, b) => a - b)).join(';'),
    )
  })
  await fc.assert(property, { seed: 1, numRuns: 12 })
})

test('segments that trickle in stay few, and an entry is rewritten a few times', () => {
  let [segments, written, most] = [[], 0, 0]
  for (let seq = 1; seq <= 5000; seq++) {
    segments.push({ first: seq, last: seq, entries: 20, postings: 800 })
    for (let run = nextToJoin(segments); run; run = nextToJoin(segments)) {
      const entries = run.reduce((sum, segment) => sum + segment.entries, 0)
      segments.splice(segments.indexOf(run[0]), run.length, {
        first: run[0].first,
        last: run.at(-1).last,
        entries,
        postings: 40 * entries,
      })
      written += entries
    }
    most = Math.max(most, segments.length)
  }
  expect(most).toBeLessThan(25)
  expect(written / 100_000).toBeLessThan(7)
  expect(gapsOf(segments.slice(1), 5009)).toEqual([
    { first: 5001, last: 5009 },
    { first: 1, last: segments[0].last },
  ])
  expect(nextToJoin([1, 3, 5, 7].map((seq) => ({ first: seq, last: seq, entries: 1, postings: 1 })))).toBeUndefined()
})

test('a search finds what reading every event would, in pieces of index, joined, and after removals', async () => {
  const { db, search } = await testContext()
  const { sql } = db
  const word = fc.constantFrom('rye', 'Rye', 'wheat', 'salt', 'crème', 'oven', '#bread', '東京', '京都', 'a.b/c')
  const text = fc.array(word, { minLength: 1, maxLength: 3 }).map((words) => words.join(' '))
  const authors = many(3, hex)
  const drafts = fc.record({
    text,
    kind: fc.constantFrom(0, 1, 1, 7, 1111),
    created_at: fc.nat(100),
    author: fc.nat(2),
    topic: fc.nat(1),
  })
  let events = fc
    .sample(drafts, { seed: 2, numRuns: 1800 })
    .map(({ text, author, topic, ...fields }) =>
      fields.kind === 0
        ? profile({ name: text.split(' ')[0], about: text }, fields)
        : note(text, { ...fields, pubkey: authors[author], tags: [['x', `${topic}`]] }),
    )
  const sometimes = (arbitrary) => fc.oneof(fc.constant(null), fc.constant(null), arbitrary)
  const rest = {
    kinds: sometimes(fc.subarray([0, 1, 7, 1111])),
    authors: sometimes(fc.subarray(authors)),
    '#x': sometimes(fc.constant(['1'])),
    since: sometimes(fc.nat(60)),
    until: sometimes(fc.nat(150)),
  }
  const searches = fc.oneof(
    word,
    text,
    text.map((words) => `"${words}"`),
    fc.constantFrom('r', 'whe'),
  )
  const filters = fc.sample(fc.record({ search: searches, ...rest }), {
    seed: 3,
    numRuns: 60,
  })
  async function compare(some) {
    let total = 0
    for (const given of some) {
      const filter = parseFilterWithSearch(given) as never
      const expected = idsOf(events.filter((event) => matches(filter, event)))
      expect([...(await search.resolve(filter, { party: 'a' })).ids].sort(), JSON.stringify(given)).toEqual(expected)
      total += expected.length
    }
    expect(total).toBeGreaterThan(500)
  }

  await insertEvents(sql, toColumns(events))
  await openIndex(sql)
  for (const [first, last] of [
    [1, 500],
    [501, 510],
    [511, 1500],
  ])
    await writeSegment(sql, await segmentFor(sql, { first, last }, NEVER))
  await compare(filters.slice(0, 20))

  await sql`delete from events where created_at % 3 = 0`
  events = events.filter(({ created_at }) => created_at % 3 !== 0)
  await compare(filters.slice(20, 40))

  const { segments } = await readIndex(sql)
  const joined = await rewritten(sql, segments)
  // As from two processes.
  await Promise.all([writeSegment(sql, joined), writeSegment(sql, joined)])
  expect((await readIndex(sql)).segments).toMatchObject([{ first: 1, last: 1500 }])
  await compare(filters.slice(40))
})

test('the index counts as room in use, forgets the words of removed events, and goes when search is off', async () => {
  const { context, sql } = await archiveWith(50e6)
  const used = async () => (await sql`select bytes from archive_state`)[0].bytes
  const keys = async () => {
    const found = new Set()
    for (const segment of (await readIndex(sql)).segments) {
      for (const lists of await allPostingPages(sql, segment)) eachPosting(lists, (key) => found.add(key))
    }
    return found.size
  }
  await insertEvents(sql, toColumns(many(300, (index) => note(`word${index}`, { created_at: index }))))
  const bare = await used()
  const indexer = await indexed(context)
  expect([await keys(), (await used()) > bare + 6000]).toEqual([300, true])

  const [{ freed }] =
    await sql`select remove_events(array(select seq from events where created_at < 100), true, null, false, 0) as freed`
  await caughtUp(sql)
  expect([await keys(), (await sql`select from search_removals`).length]).toEqual([200, 0])

  await indexer.disable()
  await dropIndex(sql)
  expect(await used()).toBe(bare - freed)
  await sql`delete from events`
  expect(
    await sql`select from search_postings union all select from search_entries union all select from search_removals`,
  ).toHaveLength(0)
})

test('health says how much is built, and why a full archive builds no more; a count is not given too low', async () => {
  const { context, config, sql } = await archiveWith(0, { when_full: 'pause' })
  await insertEvents(sql, toColumns(many(2000, (index) => note(`apple ${index}`))))
  await openIndex(sql)
  await writeSegment(sql, await segmentFor(sql, { first: 1501, last: 2000 }, NEVER))
  const indexer = await enabled(new Indexer(context))
  await expect.poll(() => indexer.health().detail).toMatch(/^the search index is 25% built.*storage.max_size/)
  const count = () => context.search.resolve(parseFilterWithSearch({ search: 'apple' }) as never, { party: 'a' })
  await expect(count()).rejects.toThrow('still being built')
  expect(await context.search.find({ text: 'apple 1999', limit: 5 }, { party: 'a' })).toHaveLength(1)

  config.storage.max_size = null
  await expect.poll(() => indexer.health(), { timeout: 60_000 }).toEqual({ status: 'ok' })
  expect((await count()).ids.size).toBe(2000)
  // What was built before is kept.
  expect((await readIndex(sql)).segments.at(-1)).toMatchObject({ id: 1, first: 1501 })
})
