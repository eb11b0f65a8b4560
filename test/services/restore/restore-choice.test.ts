import fc from 'fast-check'
import { expect, test } from 'vitest'
import { RestoreChooser } from '../../../src/services/restore/restore-choice.js'
import { newTally, record, stall, stopIfUnwelcome } from '../../../src/services/restore/tally.js'

const NOW = 1000
const event = (id, kind, created_at, tags = [], pubkey = 'me') => ({
  id,
  kind,
  created_at,
  tags,
  pubkey,
  content: '',
  sig: '',
})

function choose(events, wish = {}) {
  const chooser = new RestoreChooser(NOW)
  for (const given of events) chooser.add(given)
  const { heads, ...rest } = chooser.choose(wish)
  return { ids: heads.map(({ id }) => id), ...rest }
}

const EVENTS = [
  event('note', 1, 10),
  event('newer note', 1, 20),
  event('regretted', 1, 30),
  event('deletion', 5, 40, [
    ['e', 'regretted'],
    ['e', 'deletion'],
    ['a', '30023:me:draft'],
  ]),
  event(
    "a stranger's deletion",
    5,
    5,
    [
      ['e', 'note'],
      ['a', '0:me:'],
    ],
    'other',
  ),
  event('draft', 30023, 35, [['d', 'draft']]),
  event('draft anew', 30023, 45, [['d', 'draft']]),
  event('old profile', 0, 1),
  event('profile', 0, 2),
  event('follows b', 3, 3),
  event('follows a', 3, 3),
  event('mutes', 10000, 50),
  event('relays', 10002, 1),
  event('expired', 1, 50, [['expiration', `${NOW}`]]),
  event('protected', 1, 50, [['-']]),
  event('typing', 20001, 50),
  event('order', 5770, 50),
  event('before vanishing', 1, 1, [], 'gone'),
  event('vanish', 62, 2, [['relay', 'ALL_RELAYS']], 'gone'),
]

test('in whatever order they come: profile and lists first, then deletions, and nothing deleted or replaced', () => {
  const shuffled = fc.shuffledSubarray(EVENTS, { minLength: EVENTS.length })
  const property = fc.property(shuffled, (events) => {
    expect(choose([...events, ...events])).toEqual({
      ids: [
        'profile',
        'relays',
        'follows a',
        'mutes',
        'deletion',
        "a stranger's deletion",
        'draft anew',
        'newer note',
        'note',
      ],
      withheld: { deleted: 2, vanished: 2, replaced: 2, expired: 1, protected: 1, ephemeral: 1, 'job-request': 1 },
      newer: 0,
    })
  })
  fc.assert(property, { seed: 15, numRuns: 50 })
})

test('a deletion or a newer version counts although it is not wanted itself', () => {
  const isWanted = ({ id }) => ['regretted', 'old profile'].includes(id)
  const withheld = { deleted: 1, replaced: 1 }
  expect(choose(EVENTS, { isWanted })).toEqual({ ids: [], withheld, newer: 0 })
  expect(choose(EVENTS, { isWanted, withNewer: true })).toEqual({ ids: ['profile'], withheld, newer: 1 })
})

test.each([
  ['never reached', undefined, 0, undefined, true],
  ['banning from the start', undefined, 0, 3600, false],
  ['banning for a day', 60, 0, 86_400, true],
  ['lost a moment ago', 1, 10, undefined, false],
  ['lost for longer than it had worked', 60, 70, undefined, true],
  ['down for an hour after a day of work', 86_400, 3600, undefined, false],
])('a relay that is %s', (_, worked, down, ban, isGivenUp) => {
  const tally = newTally(5)
  if (worked) record(tally, { outcome: 'accepted', reason: '' }, 100_000 - worked)
  for (const at of [100_000, 100_000 + down])
    stall(tally, { outcome: 'unsent', reason: 'away', retryAt: ban && at + ban }, at)
  expect([tally.stopped, tally.accepted + tally.unsent]).toEqual(isGivenUp ? ['away', 5] : [undefined, tally.accepted])
})

test('a relay that refuses everything is left alone, and its many reasons still add up', () => {
  const tally = newTally(1000)
  for (let n = 0; !tally.stopped; n++) {
    record(tally, { outcome: 'refused', reason: `blocked: ${n}\0` }, 0)
    stopIfUnwelcome(tally)
  }
  expect(tally).toMatchObject({ refused: 50, unsent: 950, reasons: { length: 12 } })
  expect(tally.reasons.reduce((sum, [, count]) => sum + count, 0)).toBe(1000)
})
