import { hash } from 'node:crypto'
import { expect, onTestFinished, test } from 'vitest'
import { type EventFilter, matches, parseFilter } from '../../src/nostr/filter.js'
import { connectReader, countEvents, newestKeys, newestPage } from '../../src/store/archive/event-queries.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { testDatabase } from '../support/database.js'
import { makeEvent, makeKey } from '../support/events.js'

const hex = (name: string | number) => hash('sha256', String(name))
const STRANGER = { pubkeys: [] }
const FILTERS = [
  {},
  { ids: [hex(7)] },
  { kinds: [1] },
  { kinds: [9] },
  { kinds: [1, 7], until: 2000 },
  { kinds: [30166] },
  { authors: [hex('busy')] },
  { authors: [hex('unknown')] },
  { authors: [hex('busy')], kinds: [0] },
  { authors: [hex('busy'), ...Array.from({ length: 9 }, (_, index) => hex(index))], kinds: [1] },
  { '#t': ['common'] },
  { '#e': [hex('request')], kinds: [1] },
  { authors: [hex('busy'), hex('monitor')], kinds: [9802] },
  { authors: [hex('busy')], kinds: [1], '#e': Array.from({ length: 20 }, (_, index) => hex(index)) },
  { '#t': ['common'], kinds: [9802] },
  { authors: [hex('busy'), ...Array.from({ length: 499 }, (_, index) => hex(index))], kinds: [9802] },
  { authors: [hex('monitor')] },
  { authors: [hex('monitor')], kinds: [30166], '#d': ['1'] },
  { kinds: [30166], '#d': ['1', '2'] },
]

async function rowsSoFar(transaction) {
  const [{ rows }] = await transaction`
    select sum(pg_stat_get_xact_tuples_returned(oid))::int as rows
    from pg_class where relnamespace = 'public'::regnamespace`
  return rows
}

test('a page reads a few rows of a large archive, with plans made while it was empty and with fresh ones', async () => {
  const { url, sql } = await testDatabase()
  const reader = connectReader(url, 1, 60_000)
  onTestFinished(() => reader.end())
  const rowsRead = (filter: object, limit = 10) =>
    reader.begin(async (transaction) => {
      const before = await rowsSoFar(transaction)
      await newestKeys(transaction, parseFilter(filter) as EventFilter, STRANGER, limit)
      return (await rowsSoFar(transaction)) - before
    })
  for (const filter of FILTERS) await rowsRead(filter)

  await sql`
    insert into events (id, pubkey, sig, created_at, kind, tags, content, protected, address)
    select sha256(i::text::bytea), sha256('busy'), '', i, case when i = 1 then 0 else 1 end, '[["t", "common"]]', '', false,
      case when i = 1 then sha256(${`0:${hex('busy')}:`}::text::bytea) end
    from generate_series(1, 4000) i`
  // A monitor's three current reports, each older than thousands of its replaced ones; and forty who write in turns.
  await sql`
    insert into events (id, pubkey, sig, created_at, kind, tags, content, protected, address, replaced)
    select sha256(int8send(i)), sha256('monitor'), ''::bytea, i, 30166, jsonb_build_array(array['d', name]), '', false,
      sha256((${`30166:${hex('monitor')}:`} || name)::bytea), i > 3 and i < 4000
    from generate_series(1, 4000) i, cast(least(i, 4) as text) name
    union all
    select sha256(int8send(-i)), sha256((100 + i % 40)::text::bytea), '', -i + 4001, 7, '[]', '', false, null, false
    from generate_series(1, 4000) i`
  await sql`select index_events(1, 12000)`
  await sql`
    insert into own_events (seq, created_at, kind, address, id, pubkey, tag_hashes, json)
    select i, i, 30166, sha256(int4send(i)), sha256(int4send(i)), sha256('bot'), array[i::text], '{}'
    from generate_series(1, 2000) i`

  for (const plans of ['old', 'fresh']) {
    for (const filter of FILTERS) expect(await rowsRead(filter), `${plans} ${JSON.stringify(filter)}`).toBeLessThan(150)
    // A page of each would be 2,000 events.
    const feed = { authors: Array.from({ length: 40 }, (_, index) => hex(100 + index)), kinds: [7] }
    expect(await rowsRead(feed, 50), plans).toBeLessThan(500)
    await sql`analyze`
  }
  expect(await rowsRead({})).toBeGreaterThan(10)
})

test('a count of followers unpacks no follow list', async () => {
  const { sql } = await testDatabase()
  const tags = Array.from({ length: 200 }, (_, index) => ['p', hex(index)])
  await insertEvents(sql, toColumns([1, 2, 3].map((kept) => makeEvent({ kind: 3, tags: tags.slice(kept) }, makeKey()))))
  const filter = parseFilter({ kinds: [3], '#p': [hex(2)] }) as EventFilter
  await sql.begin(async (transaction) => {
    const unpacked = async () => {
      const [{ blocks }] = await transaction`
        select pg_stat_get_xact_blocks_fetched(reltoastrelid) as blocks from pg_class where oid = 'events'::regclass`
      return blocks
    }
    const before = await unpacked()
    expect(await countEvents(transaction, [filter], STRANGER, 100)).toBe(2)
    expect(await unpacked()).toBe(before)
    expect(await newestKeys(transaction, filter, STRANGER, 100)).toHaveLength(2)
    expect(await unpacked()).toBeGreaterThan(before)
  })
})

test('busy authors and a key that most lists name get the true page from a few rows, and so do quiet ones', async () => {
  const { url, sql } = await testDatabase()
  const reader = connectReader(url, 1, 60_000)
  onTestFinished(() => reader.end())
  const authors = (from: number) => Array.from({ length: 100 }, (_, index) => hex(from + index))
  const [busy, quiet] = [authors(0), authors(100)]
  const follows = Array.from({ length: 17 }, (_, index) => ['p', hex(`followed ${index}`)])
  const event = (index: number, pubkey: string, kind: number, tags = []) => {
    const id = hex(`${kind} ${index}`)
    return { id, pubkey, created_at: index >> 2, kind, tags, content: '', sig: id + id }
  }
  const events = [
    ...Array.from({ length: 400 }, (_, index) => event(index, quiet[index % 100], 1)),
    ...Array.from({ length: 1500 }, (_, index) =>
      event(400 + index, hex(`fan ${index}`), 3, follows.with(0, ['p', hex(index % 500)])),
    ),
    ...Array.from({ length: 3000 }, (_, index) =>
      event(2000 + index, busy[index % 100], 1 + (index % 7) * 100, index % 30 ? [] : [['-']]),
    ),
  ]
  await insertEvents(sql, toColumns(events))
  const cases = [
    [{ authors: busy }, 10, 200],
    [{ authors: busy, kinds: [1, 101, 201] }, 30, 500],
    [{ authors: busy, until: 503 }, 30, Infinity],
    [{ authors: quiet }, 10, Infinity],
    [{ authors: quiet, kinds: [1] }, 30, Infinity],
    [{ '#p': [follows[1][1]] }, 2, 2500],
    [{ '#p': [follows[1][1]], kinds: [3], until: 200 }, 2, 2500],
    [{ '#p': [hex(7)] }, 2, 50],
  ] as const
  for (const [given, limit, mostRows] of cases) {
    const filter = parseFilter(given) as EventFilter
    const expected = events
      .filter((each) => matches(filter, each) && each.tags[0]?.[0] !== '-')
      .sort((a, b) => b.created_at - a.created_at || (a.id < b.id ? -1 : 1))
    await reader.begin(async (transaction) => {
      const before = await rowsSoFar(transaction)
      const { keys } = await newestPage(transaction, filter, STRANGER, limit, 1e6)
      expect(keys.map(({ json }) => JSON.parse(json))).toEqual(expected.slice(0, limit))
      expect((await rowsSoFar(transaction)) - before, Object.keys(given).join()).toBeLessThan(mostRows)
    })
  }
})
