import { renameSync } from 'node:fs'
import { expect, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { ContinuousDataset } from '../../src/services/dataset/continuous.js'
import { LOOP } from '../../src/store/archive/owner.js'
import { ban } from '../../src/store/erasure/bans.js'
import { NO_TERMS } from '../../src/store/erasure/terms.js'
import { archiveWith, bulk, hex } from '../support/archive.js'
import { enabled, testContext } from '../support/context.js'
import { idsOf } from '../support/events.js'
import { NEVER, NO_AWS, newFolder, siteOf } from './site.js'

const A = 'wss://a.example.com/'
const SOON = { timeout: 60_000 }

test('the archive rolls only what is written, pauses while the target is away, and goes on when it is back', async () => {
  const folder = newFolder()
  const { context, archive, sql, store, held } = await archiveWith(3e6, {}, { dataset: { to: folder } })
  const site = siteOf(context, folder)
  const writer = await enabled(new ContinuousDataset(context, NO_AWS))
  const first = bulk(700, now() - 400_000)
  await store(first, A)
  await archive.tidy(NEVER)
  const left = await held(first)
  // The oldest went, and none was passed over for a newer one.
  expect(left).toEqual(first.slice(-left.length))
  expect(left.length).toBeLessThan(600)
  expect(idsOf(await site.rows('events'))).toEqual(expect.arrayContaining(idsOf(first.slice(0, -left.length))))

  await expect.poll(() => site.runAsBot(), SOON).toBeDefined()
  renameSync(folder, `${folder} away`)
  // Older than all the others, as in a backfill, and so the next to go.
  const second = bulk(200, now() - 900_000)
  await store(second, A)
  await archive.tidy(NEVER)
  const trouble = 'dataset.to cannot be written: it is empty, but was written to before'
  expect(writer.health()).toEqual({ status: 'degraded', detail: expect.stringContaining(trouble) })
  expect(await archive.refusal(LOOP)).toMatch(new RegExp(`^archiving is paused: .*${trouble}`))
  expect(JSON.stringify([writer.health(), archive.health()])).not.toContain(folder)
  expect(await held([...first, ...second])).toEqual([...left, ...second])

  renameSync(`${folder} away`, folder)
  await expect.poll(() => [writer.health(), archive.health()], SOON).toEqual([{ status: 'ok' }, { status: 'ok' }])
  expect((await held(second)).length).toBeLessThan(200)
  expect(idsOf(await site.rows('events'))).toEqual(idsOf([...first, ...second]))

  await sql`update datasets set erase_after = ${now() + 9999}`
  await ban(sql, { type: 'event', target: first[0].id }, null, NO_TERMS)
  await expect.poll(async () => (await sql`select mark from datasets`)[0].mark, SOON).toBeGreaterThan(0)
  expect(idsOf(await site.rows('events'))).toEqual(idsOf([...first.slice(1), ...second]))
})

test('retention and the trimming of versions wait for the dataset, in any process, until dataset.to is unset', async () => {
  const folder = newFolder()
  const context = await testContext({ dataset: { to: folder }, storage: { retention: '1d' } })
  const plain = await testContext({ storage: { retention: '1d' } }, context)
  const site = siteOf(context, folder)
  const old = bulk(3, now() - 400_000)
  await site.store([...old, ...bulk(10, now() - 4000, () => ({ kind: 0, pubkey: hex('one') }))], A)
  expect(await context.archive.tidy(NEVER)).toBe(0)
  expect(await plain.archive.tidy(NEVER)).toBe(0)

  await site.run()
  await site.store([old[0]], 'wss://b.example.com/')
  // Two versions, and the old events but for the one with a sighting that is not written.
  expect(await context.archive.tidy(NEVER)).toBe(4)
  await enabled(new ContinuousDataset(plain, NO_AWS))
  expect(await plain.archive.tidy(NEVER)).toBe(1)
})
