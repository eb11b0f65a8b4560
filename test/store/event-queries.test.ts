import { hash } from 'node:crypto'
import { expect, onTestFinished, test } from 'vitest'
import { type EventFilter, parseFilter } from '../../src/nostr/filter.js'
import { connectReader, newestKeys } from '../../src/store/archive/event-queries.js'
import { testDatabase } from '../support/database.js'

const hex = (name: string | number) => hash('sha256', String(name))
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
]

test('a page reads a few rows of a large archive, with plans made while it was empty and with fresh ones', async () => {
  const { url, sql } = await testDatabase()
  const reader = connectReader(url, 1, 60_000)
  onTestFinished(() => reader.end())
  const rowsRead = (filter: object) =>
    reader.begin(async (transaction) => {
      const total = async () => {
        const [{ rows }] = await transaction`
          select sum(pg_stat_get_xact_tuples_returned(oid))::int as rows
          from pg_class where relnamespace = 'public'::regnamespace`
        return rows
      }
      const before = await total()
      await newestKeys(transaction, parseFilter(filter) as EventFilter, { pubkeys: [], publicUrl: null }, 10)
      return (await total()) - before
    })
  for (const filter of FILTERS) await rowsRead(filter)

  await sql`
    insert into events (id, pubkey, sig, created_at, kind, tags, content, protected, address)
    select sha256(i::text::bytea), sha256('busy'), '', i, case when i = 1 then 0 else 1 end, '[["t", "common"]]', '', false,
      case when i = 1 then sha256(${`0:${hex('busy')}:`}::text::bytea) end
    from generate_series(1, 4000) i`
  await sql`select index_events(1, 4000)`
  await sql`
    insert into own_events (seq, created_at, kind, address, id, pubkey, tag_hashes, json)
    select i, i, 30166, sha256(int4send(i)), sha256(int4send(i)), sha256('bot'), array[i::text], '{}'
    from generate_series(1, 2000) i`

  for (const plans of ['old', 'fresh']) {
    for (const filter of FILTERS) expect(await rowsRead(filter), `${plans} ${JSON.stringify(filter)}`).toBeLessThan(150)
    await sql`analyze`
  }
  expect(await rowsRead({})).toBeGreaterThan(10)
})
