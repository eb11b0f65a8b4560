import { randomUUID } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { expect, onTestFinished, test } from 'vitest'
import { pause } from '../../src/runtime/clock.js'
import { testContext } from '../support/context.js'

function collect(context, run = async (_signal, _attempt) => {}) {
  const seen = []
  const workers = context.supervisor.begin('notes')
  context.queue.work(workers, {
    task: 'note',
    concurrency: 2,
    run: async ({ n }, signal, attempt) => {
      seen.push(n)
      await run(signal, attempt)
    },
  })
  onTestFinished(() => workers.stop(AbortSignal.timeout(2500)))
  return { seen, workers }
}

test('a task exists only if its transaction commits', async () => {
  const context = await testContext()
  const { db, queue } = context
  await db.sql.begin((sql) => queue.add(sql, 'note', { n: 1 }).then(() => sql.rollback()))
  await db.sql.begin((sql) => queue.add(sql, 'note', { n: 2 }))
  const { seen } = collect(context)
  await expect.poll(() => queue.size('note')).toBe(0)
  expect(seen).toEqual([2])
})

test('tasks can be added for ever, under old names and new', async () => {
  const context = await testContext()
  const { db, queue } = context
  await queue.add(db.sql, 'note', { n: 1 })
  await db.sql`select setval(pg_get_serial_sequence('graphile_worker._private_tasks', 'id'), 2147483647)`
  await queue.add(db.sql, 'other', {})
  await queue.add(db.sql, 'note', { n: 2 })
  const { seen } = collect(context)
  await expect.poll(() => seen.toSorted()).toEqual([1, 2])
  expect(await queue.size('other')).toBe(1)
})

test('a task that a stop interrupts goes to another process', async () => {
  const one = await testContext()
  await one.queue.add(one.db.sql, 'note', { n: 1 }, { key: 'k' })
  const first = collect(one, (signal) => pause(600_000, signal).then(() => signal.throwIfAborted()))
  await expect.poll(() => first.seen).toEqual([1])
  const [{ locked_by }] = await one.db.sql`select locked_by from graphile_worker.jobs`
  expect(locked_by).toContain(one.cluster.id)
  await first.workers.stop()
  const second = collect(await testContext({}, one))
  await expect.poll(() => second.seen).toEqual([1])
})

test('a task locked by a dead process is taken over', async () => {
  const context = await testContext()
  await context.queue.add(context.db.sql, 'note', { n: 1 })
  await context.db.sql`update graphile_worker._private_jobs set locked_at = now(), locked_by = ${`${randomUUID()} x`}`
  const { seen } = collect(context)
  await expect.poll(() => seen).toEqual([1])
})

test('a task that meets an outage is not charged an attempt', async () => {
  const context = await testContext()
  const attempts = []
  collect(context, async (_, attempt) => {
    if (attempts.push(attempt) < 3) await context.db.sql`select pg_terminate_backend(pg_backend_pid())`
  })
  await context.queue.add(context.db.sql, 'note', { n: 1 })
  await expect.poll(() => context.queue.size('note')).toBe(0)
  expect(attempts).toEqual([1, 1, 1])
})

test('a long task does not keep the workers from starting again when the end of another cannot be recorded', async () => {
  const context = await testContext()
  const { db, queue } = context
  const { seen } = collect(context, async (signal) => {
    if (seen.length === 1) await pause(600_000, signal).then(() => signal.throwIfAborted())
  })
  await db.sql.unsafe(`
    create sequence refusals;
    create function refuse_once() returns trigger language plpgsql as
      $$ begin assert nextval('refusals') > 1; return old; end $$;
    create trigger refuse before delete on graphile_worker._private_jobs for each row execute function refuse_once()`)
  await queue.add(db.sql, 'note', { n: 1 })
  await expect.poll(() => seen).toEqual([1])
  await queue.add(db.sql, 'note', { n: 2 })
  await expect.poll(() => queue.size('note')).toBe(0)
  expect(seen.toSorted()).toEqual([1, 1, 2, 2])
})

test('workers outlive cut connections and a task that fails', async () => {
  const context = await testContext()
  const { db, queue } = context
  const { seen } = collect(context, async (_, attempt) => {
    if (attempt > 1) return
    await db.sql`
      select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()`
    throw new Error('first try')
  })
  await queue.add(db.sql, 'note', { n: 1 })
  await expect.poll(() => seen).toEqual([1, 1])
  await expect.poll(() => queue.size('note')).toBe(0)
})

test("the library is pinned, and its private table is as the sweep's one statement expects", async () => {
  const { db } = await testContext()
  const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8'))
  expect(dependencies['graphile-worker']).toMatch(/^\d+\.\d+\.\d+$/)
  const [{ migration, columns }] = await db.sql`
    select (select max(id) from graphile_worker.migrations) as migration,
      string_agg(column_name || ' ' || udt_name, ', ' order by column_name) as columns
    from information_schema.columns where table_schema = 'graphile_worker' and table_name = '_private_jobs'`
  expect(migration).toBe(19)
  expect(columns).toBe(
    'attempts int2, created_at timestamptz, flags jsonb, id int8, is_available bool, job_queue_id int4, key text, ' +
      'last_error text, locked_at timestamptz, locked_by text, max_attempts int2, payload json, priority int2, ' +
      'revision int4, run_at timestamptz, task_id int4, updated_at timestamptz',
  )
})

test('a task that has used up its attempts is dropped', async () => {
  const { db, queue } = await testContext()
  await queue.add(db.sql, 'note', { n: 1 })
  await db.sql`select graphile_worker.permanently_fail_jobs(array(select id from graphile_worker.jobs))`
  await expect.poll(() => queue.size('note')).toBe(0)
})
