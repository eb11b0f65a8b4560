import { expect, test } from 'vitest'
import { jobs } from '../../handlers/index.js'
import { unwatch } from '../../handlers/unwatch.js'
import { buildConfig } from '../../src/config/load.js'
import { helpLines, readCommand, refuseUnknownParams } from '../../src/doors/chat/command.js'
import { messageText } from '../../src/doors/chat/result-text.js'

const all = [...jobs, unwatch]
const read = (text) => {
  const command = readCommand(text, all)
  return command && [command.job.name, command.inputs.map(({ value }) => value), command.params]
}

test.each([
  ['check relay.example.com', ['check-relay', ['relay.example.com'], {}]],
  ['  CHECK-Relay\na.com, wss://b.com/In?x=1.', ['check-relay', ['a.com', 'wss://b.com/In?x=1'], {}]],
  ['/check: “a.com” Max-Age=0', ['check-relay', ['a.com'], { max_age: ['0'] }]],
  ['[//]: # (nip18)\nBackup!', ['backup', [], {}]],
  ['find nips=1,42 nips=50', ['find-relays', [], { nips: ['1,42', '50'] }]],
  ['watch a.com', ['watch-relay', ['a.com'], { notify: 'dm' }]],
  ['Unwatch', ['unwatch', [], {}]],
  ...['', 'hello', 'help', 'che', 'checking a.com', 'find me a relay', 'constructor'].map((text) => [text, undefined]),
])('%j is read', (text, command) => {
  expect(read(text)).toEqual(command)
})

test.each([
  ['notify=DM', undefined],
  ['notify=email', /^notify: in a message it is always dm/],
  ['notify=feedback', /^notify: in a message it is always dm/],
  ['notify=', /^notify: in a message it is always dm/],
])('a watch with %s', (param, refusal) => {
  const { job, params } = readCommand(`watch a.com ${param}`, all)
  const check = expect(() => refuseUnknownParams(job, params))
  if (refusal) check.toThrow(refusal)
  else check.not.toThrow()
})

test('the help names every job but admin, with its price, and is no command itself', () => {
  const help = messageText(helpLines(all, buildConfig([{ dvm: { prices: { 'check-relay': 20_500 } } }])))
  const missing = all.filter(({ name, example }) => !help.includes(example?.[0] ?? name))
  expect(missing.map(({ name }) => name)).toEqual(['admin'])
  expect(help).toMatch(/check relay.example.com\n.*\(21 sats\)/)
  expect(read(help)).toBeUndefined()
})

test.each(all.filter(({ example }) => example))('the example of $name asks for it', (job) => {
  const { job: meant, inputs, params } = readCommand(job.example[0], all)
  const given = Object.fromEntries(Object.entries(params).map(([name, value]) => [name, String(value)]))
  expect([meant.name, job.params.safeParse(given).error]).toEqual([job.name, undefined])
  expect(job.writesForCustomer || job.input.safeParse(inputs).success).toBe(true)
})
