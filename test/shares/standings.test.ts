import { expect, test } from 'vitest'
import { standings } from '../../src/store/shares/standings.js'
import { testDatabase } from '../support/database.js'
import { makeKey } from '../support/events.js'
import { setRanks } from '../support/ranks.js'

test('a key is new until it is served, and a regular an hour later, or once it has paid or has a rank', async () => {
  const { sql } = await testDatabase()
  const keys = Array.from({ length: 6 }, () => makeKey().pubkey)
  const [, refused, served, servedEarlier, paid, ranked] = keys
  const job = (customer, state, ageMs = 0) => sql`
    insert into jobs (id, customer, name, state, is_light, is_encrypted, has_task, received_ms, request)
    values (decode(${customer}, 'hex'), decode(${customer}, 'hex'), 'locate', ${state}, true, false, true,
      ${Date.now() - ageMs}, '{}')`
  await job(refused, 'failed', 4e6)
  await job(served, 'done')
  await job(servedEarlier, 'done', 4e6)
  await job(paid, 'queued')
  await sql`insert into payments values ('hash', decode(${paid}, 'hex'), 1000, 'invoice', 0)`
  await setRanks(sql, { [ranked]: 5 })
  expect(await standings(sql, keys)).toEqual(['new', 'new', 'returning', 'regular', 'regular', 'regular'])
})
