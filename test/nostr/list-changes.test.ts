import { expect, test } from 'vitest'
import { entriesOf } from '../../src/nostr/list-changes.js'

test.each([
  [3, [['p', 'a'], ['p', 'a', 'wss://x'], ['t', 'topic'], ['p'], []], '', ['a']],
  [
    10002,
    [
      ['r', 'wss://x/'],
      ['r', 'wss://x'],
      ['r', 'wss://y', 'read'],
      ['client', 'z'],
    ],
    '',
    ['wss://x', 'wss://y (read)'],
  ],
  [
    10000,
    [
      ['p', 'a'],
      ['word', 'a'],
      ['alt', 'mutes'],
    ],
    '',
    ['p a', 'word a'],
  ],
  [0, [], '{"name":"me","about":"","bot":true}', ['name: me', 'bot: true']],
  [0, [], '"text"', []],
  [0, [], '{', []],
])('the entries of kind %i, case %#', (kind, tags, content, entries) => {
  expect([...entriesOf({ kind, tags, content })]).toEqual(entries)
})
