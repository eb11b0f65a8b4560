import { expect, onTestFinished, test } from 'vitest'
import { ProgressBar } from '../../src/cli/progress.js'
import { digestOf, relayWith, START } from '../services/synchronizer/rig.js'
import { installation } from '../support/bot.js'
import { testDatabase } from '../support/database.js'
import { makeEvents } from '../support/events.js'

const events = makeEvents(200, (at) => ({ created_at: START + at, kind: at % 2 ? 1 : 7 }))

async function install(settings = {}) {
  const { url, sql } = await testDatabase()
  const site = installation({ database: { url }, ...settings })
  onTestFinished(site.remove)
  return { ...site, sql }
}

test('sync archives a range as it is typed, and fails with the reason for a gap or a mistake', async () => {
  const site = await install({ network: { allow_private: [] } })
  const relay = await relayWith({ events, cap: 30 })
  const done = await site.run(['sync', relay.url, '--since', '2023-11-01', '--kinds', '1,30023', '--json'])
  expect(done).toMatchObject({ code: 0, stderr: '' })
  const notes = events.filter(({ kind }) => kind === 1)
  expect(JSON.parse(done.stdout)).toMatchObject({ found: 100, stored: 100, complete: true, digest: digestOf(notes) })

  relay.set({ refuseReads: 'restricted: members only' })
  expect(await site.run(['sync', relay.url])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/gap .*members only/),
  })
  expect(await site.run(['sync', relay.url, '--since', 'soon'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('since: '),
  })
})

test('after kill -9 what is marked covered is whole, and the next run fetches the rest', async () => {
  const relay = await relayWith({
    events,
    cap: 30,
    fault: (request) => (request === 3 ? { after: 9, how: 'silence' } : undefined),
  })
  const site = await install({ synchronizer: { overrides: [{ url: relay.url, timeouts: { request: 3600 } }] } })
  const child = site.launch(['run', 'synchronizer'])
  await expect.poll(() => site.sql`select from sync_coverage where covered @> ${START + 150}::bigint`).toHaveLength(1)
  child.kill('SIGKILL')
  const uncovered = await site.sql`
    select from sync_coverage, unnest(${events.map((event) => event.created_at)}::bigint[]) t
    where covered @> t and not exists (select from events where created_at = t)`
  expect(uncovered).toHaveLength(0)

  expect((await site.run(['run', 'synchronizer'])).code).toBe(0)
  expect(await site.sql`select count(*) from events`).toEqual([{ count: 200 }])
})

test('the progress bar draws one line that fits a terminal, and nothing on a pipe', () => {
  const draw = (isTTY) => {
    const written = []
    const bar = new ProgressBar({ isTTY, columns: 60, write: (text) => written.push(text) > 0 })
    bar.update({ events: 1234, fraction: 0.5, note: 'x'.repeat(99) })
    bar.clear()
    return written.map((text) => text.replace('\r\x1b[K', ''))
  }
  expect(draw(false)).toEqual([])
  expect(draw(true)).toEqual([expect.stringMatching(/^(?=.{59}$)█{12}░{12} {2}50% {2}1,234 events/), ''])
})
