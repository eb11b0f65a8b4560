import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { buildConfig } from '../../../src/config/load.js'
import { packagePath } from '../../../src/runtime/package.js'
import { parseSeedList, seedRelays } from '../../../src/services/initializer/seed.js'
import { relayScreen } from '../../../src/services/relay-screen.js'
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
])('a file with %s gives the same relays', (_, bytes) => {
  expect(parseSeedList(bytes, admit)).toEqual({
    urls: ['wss://one.example.org/', 'wss://two.example.org/inbox'],
    bad: [],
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
