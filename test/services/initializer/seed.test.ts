import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { buildConfig } from '../../../src/config/load.js'
import { relayScreen } from '../../../src/net/relay-screen.js'
import { packagePath } from '../../../src/runtime/package.js'
import { seedRelays } from '../../../src/services/initializer/seed.js'
import { parseSeedList } from '../../../src/services/initializer/seed-list.js'
import { testContext } from '../../support/context.js'
import { testDialer } from '../../support/network.js'
import { scratchFolder } from '../../support/scratch.js'

const admit = relayScreen({ config: buildConfig([]), dialer: testDialer() }, 'typed')
const PLAIN = 'wss://one.example.org\nwss://two.example.org/inbox\n'

test.each([
  ['plain', Buffer.from(PLAIN)],
  ['a byte-order mark and CRLF', Buffer.from(`\ufeff${PLAIN.replaceAll('\n', '\r\n')}`)],
  ['UTF-16', Buffer.from(`\ufeff${PLAIN}`, 'utf16le')],
  ['UTF-16 big-endian, unmarked', Buffer.from(PLAIN, 'utf16le').swap16()],
  [
    'comments, blanks and bare hosts',
    Buffer.from('# mine\n\n one.example.org # good\n// x.org\ntwo.example.org/inbox'),
  ],
  ['a header line', Buffer.from(`Relay URL\n${PLAIN}${PLAIN}`)],
  ['a spreadsheet', Buffer.from('n;url;note\n1;"wss://one.example.org";v1.2\n;;\n2;wss://two.example.org/inbox;')],
  ['a pasted list', Buffer.from('relays:\n- wss://one.example.org\n- <wss://two.example.org/inbox>,')],
  ...Object.entries({
    'all on one line': 'wss://one.example.org, wss://two.example.org/inbox',
    'bare hosts on one line': 'one.example.org two.example.org/inbox',
    'spaces between, and words around': 'Mine: wss://one.example.org (fast) wss://two.example.org/inbox',
    'a very long line': `${'wss://one.example.org;'.repeat(300)}wss://two.example.org/inbox`,
    'dates, times and versions': '31.12.2025,wss://one.example.org\n2026.01.02;12:30;v0.9.1;two.example.org/inbox',
    'names with a dot': 'Nostr.band,wss://one.example.org\nSecond.io\ttwo.example.org/inbox',
    'contacts and web sites': 'me@example.org,https://example.org,wss://one.example.org\ntwo.example.org/inbox',
    'a title and a column of addresses':
      'relays.csv\n1.2.2026\nsite,Relay URL\na.example.org,one.example.org\nb.example.org,wss://two.example.org/inbox',
    'a Markdown table':
      '| name | url |\n|---|---|\n| A | `wss://one.example.org` |\n| B | [b](wss://two.example.org/inbox) |',
    'a JSON list': '["one.example.org","wss:\\/\\/two.example.org\\/inbox"]',
    'JSON with a slip, pasted from a chat': '```json\n["wss://one.example.org", "two.example.org/inbox",]\n```',
    'a list in a script': "export const relays = [\n  'wss://one.example.org',\n  'wss://two.example.org/inbox',\n]",
    'JSON objects':
      '{"relays": [\n{"name": "a.io", "url": "one.example.org"},\n{"url": "wss://two.example.org/inbox"}]}',
    'JSON keys': '{"wss://one.example.org": {"read": true}, "wss://two.example.org/inbox": {}}',
    'a relay list event':
      '{"kind":10002,"tags":[["r","wss://one.example.org"],["r","wss://two.example.org/inbox","read"]]}',
  }).map(([name, text]) => [name, Buffer.from(text)]),
])('a file with %s gives the same relays', (_, bytes) => {
  expect(parseSeedList(bytes, admit)).toEqual({
    urls: ['wss://one.example.org/', 'wss://two.example.org/inbox'],
    bad: [],
  })
})

test.each([
  ['wss://one.example.org,other.example.org', 'other.example.org', 'write it with wss://'],
  ['one.example.org\n05.01.2026', '05.01.2026', 'names no relay'],
  ['one.example.org\nwss://two. example.org', 'wss://two. example.org', 'a space'],
  ['one.example.org\nwss://two.example.org/my inbox', 'wss://two.example.org/my inbox', 'a space'],
])('what is doubtful in %j is neither taken nor passed over in silence', (file, text, reason) => {
  expect(parseSeedList(Buffer.from(file), admit)).toMatchObject({
    urls: ['wss://one.example.org/'],
    bad: [{ text, reason: expect.stringContaining(reason) }],
  })
})

test('a name in an old code page is not guessed at', () => {
  const { urls, bad } = parseSeedList(Buffer.from(`${PLAIN}wss://one.example.org/café`, 'latin1'), admit)
  expect([urls.length, bad]).toMatchObject([2, [{ line: 3, reason: expect.stringContaining('UTF-8') }]])
})

test('the list that ships has no bad line', () => {
  const { urls, bad } = parseSeedList(readFileSync(packagePath('config/seed-relays.txt')), admit)
  expect([urls.length > 5, bad]).toEqual([true, []])
})

test('a bad line is reported by its number and costs no other; seeding twice adds nothing', async () => {
  const folder = scratchFolder()
  onTestFinished(folder.remove)
  const file_path = join(folder.path, 'relays.txt')
  const context = await testContext({ seed: { enabled: true, file_path } })
  await expect(seedRelays(context)).rejects.toThrow(/seed.file_path.*does not exist/)

  writeFileSync(file_path, `ftp://old.example.org\n\nws://10.0.0.1\n${PLAIN}oops\nwss://me:hunter2@x.example.org`)
  expect(await seedRelays(context)).toEqual({ seeded: 2, refused: 4, capped: 0 })
  expect(context.logs.flatMap(({ line }) => line ?? [])).toEqual([1, 3, 6, 7])
  expect(JSON.stringify(context.logs)).not.toContain('hunter2')
  expect(await seedRelays(context)).toMatchObject({ seeded: 0 })
})
