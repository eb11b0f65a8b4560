import { describe, expect, test } from 'vitest'
import { forge, makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { startThirdPartyRelay } from '../../support/third-party-relay.js'
import { relayWith, rig, START } from './rig.js'

const spread = makeEvents(350, (at) => ({ created_at: START + Math.floor(at / 3) }))
const keys = Array.from({ length: 6 }, (_, at) => makeKey(`crowd ${at}`))
const crowd = (fields) => makeEvents(240, (at) => ({ created_at: START + 50, ...fields(at) }))
const ofOneKind = crowd((at) => ({ key: keys[at % 6] }))
const ofOneAuthor = crowd(() => ({}))
const withoutCount = ([verb], peer) => verb === 'COUNT' && !peer.send(['NOTICE', 'ERROR: unknown command'])
const requestsOf = (relay, verb = 'REQ') => relay.received.filter(([each]) => each === verb)
const QUICK = { synchronizer: { timeouts: { clearnet: { request: 1 } } } }

describe('every event is stored, and the sync says so', () => {
  test.each([
    ['pages are capped in silence', { cap: 100 }],
    ['a limit above the cap gets a smaller page', { cap: 100, aboveCap: 'smaller' }],
    ['a limit above the cap gets only a NOTICE', { cap: 80, aboveCap: 'notice' }],
    ['bounds are exclusive', { cap: 100, exclusive: 'both' }],
    ['an empty CLOSED stands for EOSE', { cap: 100, closedForEose: true }],
    ['broad filters are refused', { cap: 100, broad: 'refuse' }],
    ['broad filters get an empty EOSE', { cap: 100, broad: 'empty' }],
    ['a login is wanted, in the words of strfry', { auth: 'read', lateChallenge: true, reasonPrefix: 'ERROR: ' }],
    [
      'strangers are shown nothing, and the challenge is slow after a reconnect',
      {
        cap: 100,
        auth: 'optional',
        hidesFromStrangers: true,
        fault: (request) => (request === 1 ? { after: 40, how: 'drop' } : undefined),
        challengeDelay: 100,
        negentropy: 'ignore',
      },
    ],
    ['NIP-77 is ignored', { negentropy: 'ignore' }],
    ['NIP-77 is blocked', { negentropy: 'blocked' }],
    ...['silence', 'closed', 'empty-closed', 'drop'].map((how) => [
      `a page stops halfway (${how})`,
      { cap: 100, fault: (request) => (request === 1 ? { after: 40, how } : undefined) },
    ]),
  ])('when %s', async (_, options) => {
    const { sync, expectAll } = await rig(QUICK)
    const report = await sync(await relayWith({ events: spread, ...options }))
    await expectAll(report, spread)
    expect(report).toMatchObject({ method: 'windows', stored: spread.length, rejected: 0 })
  })

  test('when the first challenge crosses a request', async () => {
    const options = { auth: 'optional', hidesFromStrangers: true, challengeDelay: 50, delay: { read: 100 } } as const
    const intercept = ([verb, id], peer) => verb === 'NEG-OPEN' && !peer.send(['NOTICE', `unknown command ${id}`])
    const { sync, expectAll } = await rig()
    await expectAll(await sync(await relayWith({ events: spread, ...options, intercept }), { kinds: [1] }), spread)
  })

  test.each([0, 20])('when only short lists of kinds are answered, and %i events are of a rare kind', async (count) => {
    const events = makeEvents(count, (at) => ({ created_at: START + at, kind: 9 }))
    const { sync, expectAll } = await rig()
    await expectAll(await sync(await relayWith({ events, broad: 'empty', maxKinds: 300 })), events)
  })

  test('when a relay that is read by kind keeps the private kinds from us', async () => {
    const fault = (_, [{ kinds }]) =>
      kinds?.includes(4) ? ({ after: 0, how: 'closed', reason: 'restricted: not yours' } as const) : undefined
    const { sync, expectAll } = await rig()
    await expectAll(await sync(await relayWith({ events: spread, broad: 'refuse', fault })), spread)
  })

  test('when events are dated 0 and `until: 0` means no bound', async () => {
    const events = [...spread, ...makeEvents(3, () => ({ created_at: 0 }))]
    const { sync, expectAll } = await rig()
    const relay = await relayWith({ events, cap: 100, zeroIsUnbounded: true })
    await expectAll(await sync(relay), events)
    expect(await sync(relay, { until: 0 })).toMatchObject({ found: 3, complete: true, rejected: 0 })
  })

  test('when the relay drops events from a page after its cap', async () => {
    const hidden = new Set(spread.slice(160, 250).map(({ id }) => id))
    const { sync, expectAll } = await rig()
    const rewrite = (message) => (message[0] === 'EVENT' && hidden.has(message[2].id) ? [] : [message])
    await expectAll(
      await sync(await relayWith({ events: spread, cap: 100, rewrite })),
      spread.filter(({ id }) => !hidden.has(id)),
    )
  })

  test('from a relay that was written elsewhere', async () => {
    const { sync, expectAll } = await rig()
    const relay = await startThirdPartyRelay({ events: spread })
    await expectAll(await sync(relay).finally(() => relay.stop()), spread)
  })

  test.each([0, 1, 5])('when the relay holds only %i events, all in one second', async (count) => {
    const events = ofOneAuthor.slice(0, count)
    const { sync, expectAll } = await rig()
    await expectAll(await sync(await relayWith({ events, intercept: withoutCount })), events)
  })
})

describe('an empty page is no proof', () => {
  const dated = (count, first, fields = {}) =>
    makeEvents(count, (at) => ({ created_at: START + first + at, ...fields }))
  const notes = [...dated(20, 0, { kind: 9 }), ...dated(30, 20), ...dated(30, 500)]
  const [gone, messages] = [dated(120, 100), dated(120, 100, { kind: 4 })]
  const deleted = { events: [...notes, ...gone], deleted: (event) => gone.includes(event) }
  const withheld = { events: [...notes, ...messages], cap: 50, withheld: { kinds: [4], when: 'after' } }
  const latest = dated(120, 1000, { kind: 4 })
  const unhidden = [...dated(20, 0, { kind: 41_234 }), ...dated(30, 500)]
  const hidingRare = { ...withheld, events: [...unhidden, ...messages] }
  const failing = { events: notes, cap: 30, fault: (n) => (n === 1 ? { after: 0, how: 'eose' } : undefined) }
  const manyKinds = { kinds: Array.from({ length: 12 }, (_, at) => at) }
  const manyAuthors = {
    authors: [...Array.from({ length: 509 }, (_, at) => String(at).padStart(64, '0')), notes[0].pubkey],
  }

  test.each([
    ['deleted events fill a page', deleted],
    ['deleted events fill a page, and there is no COUNT', { ...deleted, count: 'unknown' }],
    ['deleted events fill the largest page', { ...deleted, cap: 50 }, { kinds: [1, 9] }],
    ['direct messages fill a page', withheld],
    ['direct messages fill a page, and there is no COUNT', { ...withheld, count: 'unknown' }],
    ['direct messages fill a page, and lists are short', { ...withheld, maxKinds: 3 }],
    ['direct messages hide a rare kind, and there is no COUNT', { ...hidingRare, count: 'unknown' }],
    ['direct messages hide a rare kind, and lists are short', { ...hidingRare, maxKinds: 3 }],
    [
      'direct messages are the newest, and lists are short',
      { ...withheld, events: [...notes, ...latest], maxKinds: 3 },
    ],
    ['a query fails in silence', failing],
    ['a query fails in silence, and every COUNT is 0', { ...failing, count: 'zero' }],
    ['510 authors get a bare EOSE', { longLists: { authors: 500, how: 'empty' } }, manyAuthors],
    ['a list of authors is cut short', { longLists: { authors: 100, how: 'cut' } }, manyAuthors],
    ['12 kinds get a bare EOSE', { longLists: { kinds: 10, how: 'empty' } }, manyKinds],
    [
      '12 kinds get a bare EOSE, and nothing by NIP-77',
      { longLists: { kinds: 10, how: 'empty' }, negentropy: 'real' },
      manyKinds,
    ],
    ['12 kinds get a NOTICE', { longLists: { kinds: 10, how: 'notice' } }, manyKinds],
    ['four kinds are refused, but not by NIP-77', { maxKinds: 3, negentropy: 'real' }, manyKinds],
    ['two kinds are refused', { maxKinds: 1 }, { kinds: [1, 9] }],
  ])('when %s', async (_, options, request = {}) => {
    const { sync, expectAll } = await rig({ synchronizer: { filter: { limit: 50 } } })
    const offered = 'events' in options && options.events === hidingRare.events ? unhidden : notes
    await expectAll(await sync(await relayWith({ events: notes, ...options }), request), offered)
  })

  test('a rare kind behind direct messages is found, with a gap, where there is no COUNT and lists are short', async () => {
    const { sync } = await rig({ synchronizer: { filter: { limit: 50 } } })
    const report = await sync(await relayWith({ ...hidingRare, count: 'unknown', maxKinds: 3 }), { since: START })
    expect(report).toMatchObject({ found: unhidden.length, complete: false })
  })

  test.each([{}, { kinds: [1] }])(
    'when only a few events lie behind deleted ones that fill the largest page: %j',
    async (request) => {
      const few = [...dated(2, 20), ...dated(3, 500)]
      const { sync, expectAll } = await rig()
      await expectAll(await sync(await relayWith({ ...deleted, events: [...few, ...gone], cap: 50 }), request), few)
    },
  )

  test('when NIP-77 compares only the first authors of a list', async () => {
    const other = makeKey('other')
    const events = [...notes, ...dated(5, 700, { key: other })]
    const relay = await relayWith({ events, negentropy: 'real', longLists: { authors: 100, how: 'cut' } })
    const { sync, expectAll } = await rig()
    const [first, last] = [notes[0].pubkey, other.pubkey].sort()
    const between = Array.from({ length: 150 }, (_, at) => `${first.slice(0, 8)}ffffff${String(at).padStart(50, '0')}`)
    await expectAll(await sync(relay, { authors: [first, ...between, last] }), events)
  })

  test('and an ordinary relay pays one COUNT for the second sign, also where the range is empty', async () => {
    const { sync } = await rig()
    const relay = await relayWith({ events: notes, cap: 50 })
    const costOf = async (span) => {
      relay.received.length = 0
      await sync(relay, span)
      const verbs = relay.received.map(([verb]) => verb).filter((verb) => verb !== 'CLOSE')
      return verbs.slice(verbs.indexOf('COUNT'))
    }
    await sync(relay)
    expect(await costOf({ since: START - 100, until: START + 10 })).toEqual(['COUNT'])
    expect(await costOf({ since: START + 1000 })).toEqual(['COUNT'])
  })
})

test('a far relay is read in several spans at once, and no event comes more than a few times', async () => {
  const events = makeEvents(1500, (at) => ({ created_at: START + at }))
  let [open, most, sent] = [0, 0, 0]
  const relay = await relayWith({
    events,
    cap: 50,
    delay: { read: 45 },
    intercept: ([verb]) => void (verb === 'REQ' && Math.max(most, ++open) > most && most++),
    rewrite: (message) => {
      open -= Number(message[0] === 'EOSE')
      sent += Number(message[0] === 'EVENT')
      return [message]
    },
  })
  const { sync, expectAll } = await rig()
  await expectAll(await sync(relay), events)
  expect(most).toBeGreaterThan(2)
  expect(sent).toBeLessThan(events.length * 1.1)
})

describe('a second with more events than a page', () => {
  test.each([
    ['split by kind', crowd((at) => ({ kind: [1, 7, 6, 41_999][at % 4] })), {}, {}],
    [
      'split by the authors asked for',
      ofOneKind,
      {},
      { authors: [...keys, makeKey('default')].map((key) => key.pubkey) },
    ],
    ['split by author and proved by COUNT', ofOneKind, { intercept: undefined }, {}],
    ['reconciled with NIP-77', ofOneAuthor, { negentropy: 'real' }, {}],
  ])('is %s', async (_, crowded, options, request) => {
    const events = [...spread, ...crowded]
    const { sync, expectAll } = await rig()
    await expectAll(
      await sync(await relayWith({ events, cap: 100, intercept: withoutCount, ...options }), request),
      events,
    )
  })

  test('is read with a larger limit where ours was the only cap', async () => {
    const events = [...spread, ...ofOneAuthor]
    const { sync, expectAll } = await rig({ synchronizer: { filter: { limit: 100 } } })
    await expectAll(await sync(await relayWith({ events, intercept: withoutCount })), events)
  })

  test('is split by id where the relay matches prefixes', async () => {
    const events = [...spread, ...ofOneAuthor]
    const intercept = ([verb, id, filter], peer) => {
      if (verb !== 'REQ' || !filter.ids) return withoutCount([verb], peer)
      const ids = events.map((event) => event.id).filter((each) => each.startsWith(filter.ids[0]))
      return !peer.handle([verb, id, { ...filter, ids }])
    }
    const { sync, expectAll } = await rig()
    await expectAll(await sync(await relayWith({ events, cap: 100, intercept })), events)
  })

  test.each([100, 10])('is a gap of just that second when nothing tells its events apart (cap %i)', async (cap) => {
    const { sync } = await rig()
    const report = await sync(await relayWith({ events: [...spread.slice(0, 60), ...ofOneAuthor], cap }))
    expect(report).toMatchObject({ complete: false, found: 60 + cap, gaps: [{ since: START + 50, until: START + 50 }] })
  })
})

describe('NIP-77', () => {
  test('downloads nothing that is held, and still reports the relay as it is now', async () => {
    const { sync, sql } = await rig()
    await sync(await relayWith({ events: spread, negentropy: 'real' }))
    const relay = await relayWith({ events: spread.slice(0, 300), negentropy: 'real' })
    expect(await sync(relay)).toMatchObject({ method: 'negentropy', found: 300, stored: 0, complete: true })
    expect(requestsOf(relay).filter(([, , filter]) => filter.ids)).toEqual([])
    expect(await sql`select events from archive_relays order by id`).toEqual([{ events: 350 }, { events: 300 }])

    for (const { id } of spread.slice(100, 120)) relay.store.remove(id)
    relay.add(makeEvent({ created_at: START + 7 }))
    const fresh = await (await rig()).sync(relay)
    expect(await sync(relay)).toEqual({ ...fresh, found: 281, stored: 1 })
  })

  test('is sliced for a relay that blocks large ranges', async () => {
    const { sync, expectAll } = await rig()
    const report = await sync(
      await relayWith({ events: spread, cap: 50, negentropy: 'real', negentropyMax: 100, exclusive: 'both' }),
    )
    await expectAll(report, spread)
    expect(report.method).toBe('negentropy')
  })

  test.each([
    ['covers only the newest events', { negentropyOmits: 100 }],
    ['does so, and broad requests are refused', { negentropyOmits: 100, broad: 'refuse' }],
    ['does so, and broad requests get nothing', { negentropyOmits: 100, broad: 'empty' }],
    ['has nothing for a broad filter', { negentropyOmits: 'broad', broad: 'empty' }],
  ] as const)('is not believed when it silently %s', async (_, options) => {
    const { sync, expectAll } = await rig()
    await expectAll(await sync(await relayWith({ events: spread, negentropy: 'real', ...options })), spread)
  })

  test('is used on a relay that refuses broad requests', async () => {
    const { sync } = await rig()
    const relay = await relayWith({ events: spread, negentropy: 'real', broad: 'refuse' })
    expect(await sync(relay)).toMatchObject({ method: 'negentropy', found: 350, complete: true })
  })

  test.each([
    ['here and there', (at) => at % 10 === 3],
    ['in runs longer than a page', (at) => at % 175 > 40],
  ])('is complete, and downloads little twice, when events are listed and withheld %s', async (_, isPrivate) => {
    const events = spread.map((event, at) => (isPrivate(at) ? makeEvent({ ...event, kind: 1059 }) : event))
    const offered = events.filter(({ kind }) => kind === 1)
    let sent = 0
    const relay = await relayWith({
      events: [...events, ...makeEvents(30)],
      cap: 30,
      negentropy: 'real',
      withheld: { kinds: [1059], when: 'after' },
      rewrite: (message) => {
        if (message[0] === 'EVENT' && message[2].created_at < START + 1000) sent++
        return [message]
      },
    })
    const { sync, expectAll } = await rig()
    await expectAll(await sync(relay), offered)
    sent = 0
    expect(await sync(relay)).toMatchObject({ method: 'negentropy', complete: true, found: offered.length })
    expect(sent).toBeLessThan(10)
  })

  test('is complete for a range in which every event is withheld', async () => {
    const events = makeEvents(5, (at) => ({ created_at: START + at, kind: 4 }))
    const relay = await relayWith({ events, negentropy: 'real', withheld: { kinds: [4], when: 'after' } })
    const { sync, expectAll } = await rig()
    await expectAll(await sync(relay), [])
  })

  test.each([
    ['two answers leave it out', (request) => request < 2],
    ['every answer by id after the first is empty', (request, id) => request > 0 || id === spread[30].id, true],
    ['nothing is ever sent by id', () => true, true],
  ])('still gets a listed event when %s', async (_, isLost, isAnyEvent = false) => {
    const byId = []
    const relay = await relayWith({
      events: spread,
      negentropy: 'real',
      intercept: ([verb, id, filter]) => void (verb === 'REQ' && filter.ids && byId.push(id)),
      rewrite: (message) => {
        const [type, id, event] = message
        const isAtRisk = type === 'EVENT' && byId.includes(id) && (isAnyEvent || event.id === spread[30].id)
        return isAtRisk && isLost(byId.indexOf(id), event.id) ? [] : [message]
      },
    })
    const { sync, expectAll } = await rig()
    await expectAll(await sync(relay), spread)
  })

  test('gives way to windows when its messages are nonsense', async () => {
    const rewrite = (message) => [message[0] === 'NEG-MSG' ? [...message.slice(0, 2), '61ff'] : message]
    const { sync, expectAll } = await rig()
    const report = await sync(await relayWith({ events: spread, negentropy: 'real', rewrite }))
    await expectAll(report, spread)
    expect(report.method).toBe('windows')
  })
})

describe('politeness', () => {
  test('a `finish` hint saves every further request', async () => {
    const { sync, expectAll } = await rig()
    const relay = await relayWith({ events: spread, hints: true })
    await expectAll(await sync(relay), spread)
    expect(requestsOf(relay)).toHaveLength(1)
  })

  test.each([
    { rateLimit: { count: 4, perMs: 500 } },
    { rateLimit: { count: 4, perMs: 500, notice: true }, negentropy: 'real' },
    { maxSubscriptions: 1, negentropy: 'real' },
    { refuseUpgrade: { status: 429, times: 1, retryAfter: 1 } },
  ])('limits are waited out: %j', async (options) => {
    const { sync, expectAll } = await rig({ synchronizer: { filter: { limit: 70 } } })
    const relay = await relayWith({ events: spread, ...options })
    await expectAll(await sync(relay), spread)
    expect(relay.stats.rateLimited).toBeLessThan(15)
    expect(relay.stats.connections).toBe(1)
  })

  test('a long Retry-After ends the sync after one try', async () => {
    const relay = await relayWith({ refuseUpgrade: { status: 429, retryAfter: 3600 } })
    expect((await (await rig()).sync(relay)).gaps).toMatchObject([{ reason: expect.stringContaining('429') }])
    expect(relay.requests).toHaveLength(1)
  })
})

describe('what cannot be read is a gap with its reason', () => {
  test.each([
    [{ auth: 'read', members: [] }, 'auth-required'],
    [{ refuseReads: 'restricted: pay\u001b[2J first' }, 'restricted: pay\ufffd[2J first'],
    [{ refuseReads: '' }, 'no event and no reason'],
    [
      {
        negentropy: 'real',
        negentropyOmits: 100,
        fault: (_, [{ ids }]) => (ids ? undefined : { after: 0, how: 'closed' }),
      },
      'interrupted',
    ],
    [
      {
        intercept: ([verb, id], peer) =>
          verb === 'REQ' && ![peer.send(['NOTICE', 'error: busy']), peer.send(['EOSE', id])].every(Boolean),
      },
      'error: busy',
    ],
    [
      {
        cap: 100,
        intercept: ([verb, id, filter], peer) => verb === 'REQ' && !peer.handle([verb, id, { limit: filter.limit }]),
      },
      'page',
    ],
  ])('%j', async (options, reason) => {
    const report = await (await rig()).sync(await relayWith({ events: spread, ...options }))
    expect(report).toMatchObject({
      complete: false,
      gaps: expect.arrayContaining([expect.objectContaining({ since: 0, reason: expect.stringContaining(reason) })]),
    })
  })

  test('rare kinds, where a broad filter gets nothing and all but the shortest lists are refused', async () => {
    const events = [makeEvent({ created_at: START, kind: 9 })]
    const { gaps } = await (await rig()).sync(await relayWith({ events, broad: 'empty', maxKinds: 50 }))
    expect(gaps).toMatchObject([{ since: 0, reason: expect.stringContaining('too many kinds') }])
  })

  test('a login that fails after a reconnect', async () => {
    const relay = await relayWith({ events: spread, cap: 100, auth: 'optional', hidesFromStrangers: true })
    const fault = (request) => {
      if (request < 2) return undefined
      relay.set({ members: [], fault: undefined })
      return { after: 0, how: 'drop' } as const
    }
    relay.set({ fault })
    expect((await (await rig()).sync(relay)).gaps).toMatchObject([
      { since: 0, reason: expect.stringContaining('log in again') },
    ])
  })

  test('an endless page ends at the time limit', async () => {
    const intercept = ([verb, id], peer) => {
      if (verb !== 'REQ') return false
      const drip = setInterval(() => peer.send(['EVENT', id, spread[0]]), 20)
      return !!peer.socket.on('close', () => clearInterval(drip))
    }
    const { sync } = await rig({ synchronizer: { timeouts: { clearnet: { relay: 2 } } } })
    expect((await sync(await relayWith({ intercept }))).gaps).toMatchObject([
      { since: 0, reason: expect.stringContaining('time limit') },
    ])
  })
})

describe('a bad event costs no other', () => {
  test.each(['notice', 'real'])('among those that the relay holds (NIP-77: %s)', async (negentropy) => {
    const at = (second) => makeEvent({ created_at: START + second })
    const bad = [forge(at(16)), { ...at(50), content: 'changed' }, { ...at(83), tags: [[1]] }, { ...at(3), sig: 'zz' }]
    const { sync, expectAll } = await rig()
    const report = await sync(await relayWith({ events: [...spread, ...bad], cap: 100, negentropy }))
    await expectAll(report, spread)
    expect(report.rejected).toBe(4)
  })

  test('when junk, a forged copy and a forged old date are slipped into every page', async () => {
    const [old, unasked] = [forge(makeEvent({ created_at: 5 })), makeEvent({ kind: 7, created_at: START })]
    const copy = forge(spread[349])
    const rewrite = (message) => {
      const [type, id] = message
      if (type === 'EVENT' && message[2].id === copy.id) return [['EVENT', id, copy], message]
      return type === 'EOSE'
        ? ['{', ['EVENT', id, null], ['EVENT', id, unasked], ['EVENT', id, old], message]
        : [message]
    }
    const { sync, storedIds } = await rig()
    const report = await sync(await relayWith({ events: spread, cap: 100, rewrite }), { kinds: [1] })
    expect(report).toMatchObject({ found: 350, rejected: 4, complete: true })
    expect(await storedIds()).toHaveLength(350)
  })

  test.each([
    ['many at the end of a page', 20, '', 'EOSE'],
    ['a large one at the end of a page', 1, 'x'.repeat(2 ** 17), 'EOSE'],
    ['one at the start of a page that runs forwards', 1, '', 'start'],
  ])('when old dates are forged: %s', async (_, count, content, place) => {
    const forged = makeEvents(count, (at) => ({ created_at: START - 1 - at, content })).map(forge)
    let page = []
    const rewrite = (message) => {
      if (message[0] === 'EVENT') page.push(message)
      if (message[0] !== 'EOSE') return message[0] === 'EVENT' ? [] : [message]
      const [real, slipped] = [page, forged.map((event) => ['EVENT', message[1], event])]
      page = []
      return place === 'EOSE' ? [...real, ...slipped, message] : [...slipped, ...real.reverse(), message]
    }
    const { sync, storedIds } = await rig()
    await sync(await relayWith({ events: spread, cap: 100, rewrite }), { since: START - 50, until: START + 200 })
    expect(await storedIds()).toHaveLength(350)
  })

  test.each(['notice', 'real'])('when one is too large to be received (NIP-77: %s)', async (negentropy) => {
    const huge = spread[20]
    const rewrite = (message) => [
      message[2]?.id === huge.id ? `["EVENT","${message[1]}","${'x'.repeat(2 ** 23)}"]` : message,
    ]
    const { sync } = await rig()
    const relay = await relayWith({ events: spread.slice(0, 45), negentropy, rewrite })
    const report = await sync(relay, { since: START, until: START + 14 })
    expect(report.found).toBeGreaterThanOrEqual(42)
    expect(report.gaps).toMatchObject([{ reason: expect.stringContaining('larger than') }])
  })
})
