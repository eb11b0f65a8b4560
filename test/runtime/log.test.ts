import { PassThrough } from 'node:stream'
import { expect, test } from 'vitest'
import { createLogger } from '../../src/runtime/log.js'

function logOnce(isTTY, ...entry) {
  const stream = Object.assign(new PassThrough(), { isTTY })
  createLogger('info', stream).info(...entry)
  return new Promise((resolve) => stream.once('data', (chunk) => resolve(String(chunk))))
}

test('a pipe gets JSON', async () => {
  expect(JSON.parse(await logOnce(false, { component: 'finder' }, 'hello'))).toMatchObject({
    component: 'finder',
    msg: 'hello',
  })
})

test("a terminal gets one readable line, in which a stranger's controls do nothing", async () => {
  const line = await logOnce(true, { component: 'finder' }, 'said \u001b]0;title\u0007\u009b2J\nINFO: forged')
  expect(line).toContain('finder: said \ufffd]0;title\ufffd\ufffd2J')
  expect(line.trimEnd()).not.toContain('\n')
})
