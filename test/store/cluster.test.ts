import { randomUUID } from 'node:crypto'
import { expect, test } from 'vitest'
import { MACHINE } from '../../src/runtime/process-identity.js'
import { testContext } from '../support/context.js'

test('a name is leased to one holder at a time, also within a process', async () => {
  const one = await testContext()
  const two = await testContext({}, one)
  const first = await one.cluster.lease(['a', 'b'])
  expect(first.held).toEqual(['a', 'b'])
  expect((await one.cluster.lease(['a'])).held).toEqual([])
  expect((await two.cluster.lease(['b', 'c'])).held).toEqual(['c'])
  expect(await two.cluster.withLease('a', undefined, async () => 'ran')).toBeUndefined()
  await first.release(['a'])
  expect(await two.cluster.withLease('a', undefined, async () => 'ran')).toBe('ran')
  expect((await one.cluster.lease(['a', 'b'])).held).toEqual(['a'])
})

test.each([
  ['on this machine whose pid is gone', { machine: MACHINE, pid: 2 ** 30, birth: '1' }],
  ['on this machine whose pid went to another program', { machine: MACHINE, pid: process.pid, birth: 'other' }],
  ['elsewhere that fell silent', { machine: 'elsewhere', pid: 1, birth: '1', seen_at: 0 }],
])('the leases of a process %s are freed', async (_, dead) => {
  const { db, cluster } = await testContext()
  const [id, living] = [randomUUID(), randomUUID()]
  await db.sql`insert into processes ${db.sql({ id, ...dead })}`
  await db.sql`insert into processes (id, machine, pid, birth, seen_at) values (${living}, 'far', ${2 ** 30}, '1', ${2 ** 40})`
  await db.sql`insert into leases values ('dead', ${id}, ${id}), ('living', ${living}, ${living})`
  await expect.poll(async () => (await cluster.lease(['dead', 'living'])).held).toEqual(['dead'])
})

test('a process that was taken for dead stops its work and joins again', async () => {
  const { db, cluster } = await testContext()
  const lease = await cluster.lease(['a'])
  await db.sql`delete from processes`
  await expect.poll(() => lease.signal.aborted).toBe(true)
  await expect.poll(async () => (await db.sql`select id from processes`).length).toBe(1)
  expect((await cluster.lease(['a'])).signal.aborted).toBe(false)
})
