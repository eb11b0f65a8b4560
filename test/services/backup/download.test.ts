import { expect, test } from 'vitest'
import { parseFilter } from '../../../src/nostr/filter.js'
import { eventLines } from '../../../src/services/backup/download.js'
import { insertEvents } from '../../../src/store/archive/events.js'
import { toColumns } from '../../../src/verifier/event-columns.js'
import { testApi } from '../../support/api.js'
import { hex } from '../../support/archive.js'
import { testDatabase } from '../../support/database.js'
import { makeEvents } from '../../support/events.js'

test('a download has each event once, newest first, also where one second holds several pages', async () => {
  const { sql } = await testDatabase()
  const events = makeEvents(40, (n) => ({ created_at: n < 25 ? 500 : n % 2 ? n : 0 }))
  await insertEvents(sql, toColumns(events))
  const ordered = events.toSorted((a, b) => b.created_at - a.created_at || (a.id < b.id ? -1 : 1))
  for (const limit of [undefined, 0, 4, 13, 30, 99]) {
    let text = ''
    for await (const piece of eventLines(sql, parseFilter({ limit: limit ?? null }), { pubkeys: [] }, 4)) text += piece
    expect(text).toBe(
      ordered
        .slice(0, limit)
        .map((event) => `${JSON.stringify(event)}\n`)
        .join(''),
    )
  }
})

test('a filter that is too long for a URL is posted', async () => {
  async function* download({ authors }) {
    yield `${authors.size}\n`
  }
  const { api } = await testApi({}, { parts: { backups: { download } } })
  const post = (body) =>
    fetch(`${api.url}/archive/events`, { method: 'POST', body, headers: { Origin: 'https://app.example' } })
  const filterOf = (count) => JSON.stringify({ authors: Array.from({ length: count }, (_, at) => hex(at)) })
  const response = await post(filterOf(1000))
  expect([await response.text(), response.headers.get('Access-Control-Allow-Origin')]).toEqual(['1000\n', '*'])
  expect([(await post('authors')).status, (await post('')).status, (await post(filterOf(5000))).status]).toEqual([
    400, 400, 413,
  ])
})

test('a download that fails midway does not end as if it were whole', async () => {
  async function* download() {
    yield '{}\n'
    throw new Error('the database went away')
  }
  const { api } = await testApi({}, { parts: { backups: { download } } })
  await expect(fetch(`${api.url}/archive/events?filter={}`).then((response) => response.text())).rejects.toThrow()
})
