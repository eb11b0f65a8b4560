import { naddrEncode, neventEncode } from 'nostr-tools/nip19'
import { expect, test } from 'vitest'
import { pointersIn } from '../../src/nostr/pointers.js'
import { hex } from '../support/archive.js'

const [id, root, ann, ben] = ['id', 'root', 'ann', 'ben'].map(hex)
const HINT = 'wss://hint.example'
const article = `30023:${ann}:a:b`
const pointer = (target, hints = [], authors = []) => ({ target, hints, authors })

test.each([
  [
    'a reply',
    {
      tags: [
        ['e', root, '', 'root'],
        ['e', id, HINT, 'reply', ann],
        ['p', ben],
      ],
    },
    [pointer(root, [], [ben]), pointer(id, [HINT], [ann])],
  ],
  [
    'a comment',
    {
      kind: 1111,
      tags: [
        ['A', article, HINT],
        ['E', root, '', ben],
        ['e', root, HINT],
      ],
    },
    [pointer(article, [HINT], [ann]), pointer(root, [HINT], [ben])],
  ],
  ['a quote', { tags: [['q', id, HINT, ann]] }, [pointer(id, [HINT], [ann])]],
  [
    'quotes in the text',
    {
      content: `see nostr:${neventEncode({ id, relays: [HINT] })}, nostr:note1broken and nostr:${naddrEncode({ kind: 30_023, pubkey: ann, identifier: 'a:b' })}`,
    },
    [pointer(id, [HINT]), pointer(article, [], [ann])],
  ],
  [
    'what is no target',
    { tags: [['e'], ['e', 'x'], ['a', `1:${ann}:`], ['a', `0:${ann}:x`], ['a', `30024:${ann}:draft`], []] },
    [],
  ],
  ['a deletion', { kind: 5, tags: [['e', id]] }, []],
  ['a report', { kind: 1984, tags: [['e', id]] }, []],
  ['a mute list', { kind: 10_000, tags: [['e', id]] }, []],
])('%s', (_, event, pointers) => {
  expect(pointersIn({ kind: 1, tags: [], content: '', ...event })).toEqual(pointers)
})

test('of a thousand, the first and the last few count', () => {
  const tags = Array.from({ length: 1000 }, (_, at) => ['e', hex(at)])
  expect(pointersIn({ kind: 1, tags, content: '' }).map(({ target }) => target)).toEqual(
    [0, 1, 2, 3, 996, 997, 998, 999].map(hex),
  )
})
