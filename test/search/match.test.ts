import { npubEncode } from 'nostr-tools/nip19'
import { expect, test } from 'vitest'
import { matches, parseFilter, parseFilterWithSearch } from '../../src/nostr/filter.js'
import { PRIVATE_KINDS } from '../../src/nostr/private-kinds.js'
import { documentOf, SEARCHED_KINDS } from '../../src/nostr/search/document.js'
import { gistOf } from '../../src/nostr/search/gist.js'
import { parseSearch } from '../../src/nostr/search/query.js'
import { eachKeyOf, keysFor } from '../../src/store/search/keys.js'
import { hex, noise } from '../support/archive.js'
import { note, profile } from './events.js'

/** Also that the index would propose what matches. */
function finds(search: string, event) {
  const isMatch = matches(parseFilterWithSearch({ search }) as never, event)
  if (isMatch && !parseSearch(search).person) {
    const keys = []
    eachKeyOf(documentOf(event), event.kind === 0, (key) => keys.push(key))
    expect(keys).toEqual(expect.arrayContaining(keysFor(parseSearch(search), event.kind === 0)))
  }
  return isMatch
}

test.each([
  [
    'Sourdough needs a STARTER.',
    ['starter sourdough', 'SOURDOUGH', '"needs a starter"', '“a starter'],
    ['sour', 'sourdough rye', '"starter needs"'],
  ],
  ['Crème brûlée in der Straße, Łódź', ['creme BRULEE', 'cre\u0300me', 'strasse', 'lodz'], ['cream']],
  ['ΟΔΟΣ Привет İstanbul', ['οδός', 'ПРИВЕТ', 'istanbul'], []],
  ['𝐛𝐨𝐥𝐝 ｗｉｄｅ zero\u200dwidth', ['bold wide zerowidth'], []],
  ['مَرْحَبًا नमस्ते दुनिया', ['مرحبا', 'दुनिया'], ['नम']],
  [
    '今日は東京の天気がいいですね',
    ['東京', '天気', '東京 天気', '東京天気', '東京の天気', '今'],
    ['京東', '大阪', '"東京天気"'],
  ],
  ['ビットコインをiPhoneで買う', ['ビットコイン', 'ﾋﾞｯﾄｺｲﾝ', 'iphone', 'iPhoneで'], ['ヒット']],
  ['我喜欢在北京学习中文', ['北京', '学习中文', '北京中文'], ['上海']],
  ['วันนี้อากาศดีมากที่กรุงเทพ', ['อากาศ', 'กรุงเทพ', 'อากาศกรุงเทพ'], ['เชียงใหม่']],
  ['비트코인은 좋다', ['비트코인'], ['이더리움']],
  ['gm #NostrDev, and coffee ☕️', ['#nostrdev', 'nostrdev', '☕'], ['#coffee', '#nostr']],
  [
    'see https://www.Example.com/a/b?c=1#top',
    ['example.com', 'http://example.com/a/b', 'example'],
    ['example.org', 'example.com/b', '#top', 'https'],
  ],
  ['at 12:30 sharp', ['12:30', 'sharp language:en nsfw:false include:spam'], ['12:31']],
  [
    "it's 100% a_b",
    ["it's", '100%', 'a_b', "100 & !(a) | '"],
    ['%', '_', '\0', '"', '""', '\\', '#', '\ud800', '100 OR 200'],
  ],
])('%s', (content, found, missed) => {
  expect([...found, ...missed].filter((search) => finds(search, note(content)))).toEqual(found)
})

test('a profile is found by the start of a name, by its address, by whole words of its text, and by its key', () => {
  const fields = {
    name: 'jdoe',
    display_name: 'Jöhanna Doe-Montgomeryshire',
    nip05: 'hanna@example.com',
    about: 'Bakes #bread',
  }
  const event = profile({ ...fields, picture: 'https://pictures.example/cat.png' })
  const found = [
    'j',
    'jd',
    '@jdo',
    'joh',
    'do',
    'doe joh',
    'johannad',
    'montgomerysh',
    'han',
    'hanna@exa',
    'example.com',
  ]
  found.push(
    'bakes',
    'joh bread',
    '#bread',
    npubEncode(event.pubkey),
    `nostr:${npubEncode(event.pubkey)}`,
    event.pubkey,
  )
  const missed = ['anna', 'montgomeryx', 'exa', 'bak', 'cat', 'name', '#jdoe', npubEncode(hex('another'))]
  expect([...found, ...missed].filter((search) => finds(search, event))).toEqual(found)
  expect(finds('exam', profile({ nip05: '_@example.com' }))).toBe(true)
  expect(finds('太郎', profile({ name: '山田太郎' }))).toBe(true)
})

test.each(['', 'null', '[1]', '{"name":{"a":1},"about":7,"nip05":null}', '{"name":"\\u0000\\ud800"}'])(
  'a profile of %j has no words, and a gist',
  (content) => {
    const event = note(content, { kind: 0 })
    expect(documentOf(event).words.trim()).toBe('')
    expect(gistOf(event, 50).title).toMatch(/^\ufffd*$/)
  },
)

test('titles, summaries and topics are read from tags, and a channel from its JSON', () => {
  const tags = [['title', 'Rye'], ['summary', 'a dense loaf'], ['t', 'Baking'], ['d', 'slug'], []]
  const article = note('It takes days.', { kind: 30_023, tags })
  const searches = ['rye dense days', '#baking', 'baking', 'slug', '"rye a"']
  expect(searches.map((search) => finds(search, article))).toEqual([true, true, true, false, false])
  expect(finds('bakers chat', note('{"name":"Bakers","about":"chat"}', { kind: 40 }))).toBe(true)
})

test('nothing encrypted is read', () => {
  expect(PRIVATE_KINDS.filter((kind) => SEARCHED_KINDS.has(kind))).toEqual([])
  expect(documentOf(note('words', { kind: 30_078 }))).toBeUndefined()
  expect(documentOf(note('sealed', { kind: 30_000, tags: [['title', 'Friends']] })).words).toBe(' friends ')
  for (const content of [`${noise(44)}?iv=${noise(20)}==`, `Ag${noise(200)}`])
    expect(documentOf(note(content)).words).toBe(' ')
})

test('a blank search asks for nothing more, and only a door that searches takes the field', () => {
  for (const search of ['', '  ', 'include:spam', null])
    expect(parseFilterWithSearch({ search })).toEqual(parseFilter({}))
  expect(parseFilterWithSearch({ search: 7 })).toMatch(/^invalid: search must be a string/)
  expect(parseFilterWithSearch({ search: 'a', kinds: 1 })).toMatch(/^invalid: kinds/)
  expect(parseFilter({ search: 'a' })).toMatch(/^unsupported/)
})
