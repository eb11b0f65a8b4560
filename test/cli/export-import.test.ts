import { once } from 'node:events'
import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { gzipSync } from 'node:zlib'
import { noteEncode, npubEncode } from 'nostr-tools/nip19'
import { expect, onTestFinished, test } from 'vitest'
import { installation } from '../support/bot.js'
import { testDatabase } from '../support/database.js'
import { forge, makeEvent, makeEvents } from '../support/events.js'

async function install(settings = {}) {
  const site = installation(settings, { DATABASE_URL: (await testDatabase()).url })
  onTestFinished(site.remove)
  return site
}
const jsonLines = (events: object[]) => events.map((event) => `${JSON.stringify(event)}\n`).join('')

test('what is imported comes out again exactly, and a bad line costs only itself', async () => {
  const site = await install()
  const odd = makeEvent({ created_at: 0, kind: 4, content: `\0\ud800\u2028${'x'.repeat(1e6)}`, tags: [['t', 'odd']] })
  const notes = makeEvents(450)
  const file = `{"broken\n\n${jsonLines([forge(odd), { ...odd, content: '' }, ...notes.toReversed(), odd])}`
  writeFileSync(join(site.path, 'events.jsonl'), file)

  const imported = await site.run(['import', 'events.jsonl', '--json'])
  expect([imported.code, JSON.parse(imported.stdout)]).toEqual([0, { stored: 451, duplicates: 0, rejected: 3 }])
  expect(imported.stderr.match(/^line \d+/gm)?.sort()).toEqual(['line 1', 'line 3', 'line 4'])

  const [all, tagged, newest, again] = await Promise.all([
    site.run(['export']),
    site.run(['export', '--filter', '{"#t":["odd"]}']),
    site.run(['export', '--filter', '{"kinds":[1],"limit":2}']),
    site.run(['import'], jsonLines(notes).replaceAll('\n', ',\r\n')),
  ])
  expect(all).toEqual({ code: 0, stdout: jsonLines([odd, ...notes]), stderr: '' })
  expect(tagged.stdout).toBe(jsonLines([odd]))
  expect(newest.stdout).toBe(jsonLines(notes.slice(-2)))
  expect(again.stdout).toBe('0 stored, 450 already in the archive, 0 rejected\n')

  const typed = { authors: [npubEncode(odd.pubkey)], ids: [noteEncode(odd.id), notes[0].id], since: '2020-01-31' }
  expect((await site.run(['export', '--filter', JSON.stringify(typed)])).stdout).toBe(jsonLines([notes[0]]))
  expect(existsSync(site.dataDir)).toBe(false)

  const packed = gzipSync(JSON.stringify([null, ...makeEvents(3)], null, 2))
  expect(await site.run(['import'], packed.subarray(0, -4))).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/^line 2: .*\n.*cut short.*The 3 events before that are in the archive\n$/),
  })
  expect(await site.run(['import', '--strict'], packed)).toMatchObject({
    code: 1,
    stdout: '0 stored, 3 already in the archive, 1 rejected\n',
  })

  const cutShort = site.launch(['export'])
  cutShort.stdout.once('data', () => cutShort.stdout.destroy())
  expect(await Promise.all([text(cutShort.stderr), once(cutShort, 'exit')])).toEqual(['', [0, null]])
})

test('mistakes and a full archive get one line that says what to change', async () => {
  const site = await install({ storage: { max_size: '1MB' } })
  const results = await Promise.all([
    site.run(['import', 'missing.jsonl']),
    site.run(['export', '--filter', '{kinds:[1]}']),
    site.run(['import'], Buffer.from('fd377a58', 'hex')),
    site.run(['import'], jsonLines(makeEvents(1))),
  ])
  expect(results.map(({ code, stderr }) => [code, stderr])).toEqual([
    [2, expect.stringMatching(/^.*no such file\n$/)],
    [2, expect.stringMatching(/^.*single quotes.*\n$/)],
    [2, expect.stringMatching(/^.*zcat.*\n$/)],
    [1, expect.stringMatching(/^.*line 1.*storage.max_size.*\n$/)],
  ])
})
