import { expect, test } from 'vitest'
import { claimStranded, finishJobs, insertJobs, loadJob, pruneJobs } from '../../src/store/jobs/jobs.js'
import { insertWatches } from '../../src/store/jobs/watches.js'
import { callOf, makeRequest } from '../support/customer.js'
import { testDatabase } from '../support/database.js'
import { makeEvent } from '../support/events.js'

const newJob = (task?) => ({
  ...callOf(makeRequest(5762, [['t', '\u0000\ud800']]), 'list-monitors'),
  isLight: true,
  task,
})
const ending = ({ id }, answer = makeEvent()) => ({
  id,
  state: 'done',
  answer,
  dated: 1,
  publications: [{ event: answer, relays: [] }],
})

test('a request is stored exactly and queued once, however many processes offer it', async () => {
  const { sql } = await testDatabase()
  const job = newJob({ name: 'job-quick', priority: 3 })
  const taken = await Promise.all([1, 2, 3].map(() => insertJobs(sql, [job])))
  expect(taken.flatMap((ids) => [...ids])).toEqual([job.id])
  expect((await loadJob(sql, job.id)).record).toEqual(job.record)
  expect(await sql`select task_identifier, priority from graphile_worker.jobs`).toEqual([
    { task_identifier: 'job-quick', priority: 3 },
  ])
})

test('of several answers, at once or in one batch, only the stored one counts', async () => {
  const { sql } = await testDatabase()
  const job = newJob()
  await insertJobs(sql, [job])
  const counted = await Promise.all([1, 2].map(() => finishJobs(sql, [ending(job), ending(job)])))
  const { id } = (await loadJob(sql, job.id)).answer
  expect(counted.flatMap((ids) => [...ids])).toEqual([id])
  expect(await sql`select encode(id, 'hex') as id from own_events`).toEqual([{ id }])
})

test('an open job with no task is claimed once', async () => {
  const { sql } = await testDatabase()
  const [stranded, finished, queued] = [newJob(), newJob(), newJob({ name: 'job-quick', priority: 0 })]
  await insertJobs(sql, [stranded, finished, queued])
  await finishJobs(sql, [ending(finished)])
  expect(await claimStranded(sql, 600_000)).toEqual([])
  expect([await claimStranded(sql, -1000), await claimStranded(sql, -1000)]).toEqual([[stranded.id], []])
})

test('jobs are pruned after a week, but not while they watch', async () => {
  const { sql } = await testDatabase()
  const [old, watching, recent] = [newJob(), newJob(), newJob()]
  await insertJobs(sql, [old, watching])
  await sql`update jobs set received_ms = received_ms - 8 * 86400000::bigint, finished_ms = 1`
  await insertJobs(sql, [recent])
  await insertWatches(sql, watching.id, 2 ** 40, [{ url: 'ws://a.example/', online: true, checkedAt: 1 }])
  expect(await pruneJobs(sql)).toBe(1)
  expect(await loadJob(sql, old.id)).toBeUndefined()
})
