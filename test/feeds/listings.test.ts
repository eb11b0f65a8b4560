import { describe, expect, test } from 'vitest'
import { missed } from '../../handlers/feeds/missed.js'
import { network } from '../../handlers/feeds/network.js'
import { popular } from '../../handlers/feeds/popular.js'
import { Listings } from '../../src/doors/feed/listings.js'
import { Mutes } from '../../src/nostr/mute-list.js'
import { DAY, HOUR, now } from '../../src/runtime/clock.js'
import { archiveRelayId } from '../../src/store/archive/provenance.js'
import { hex } from '../support/archive.js'
import { testContext } from '../support/context.js'
import { makeEvent, makeKey } from '../support/events.js'
import { setRanks } from '../support/ranks.js'
import { keys, list, note, respond, seen, zap } from './world.js'

// Never dialled.
const [MINE, THEIRS, FAR, DEAD] = ['mine', 'theirs', 'far', 'dead'].map((name) => `wss://${name}.example.com/`)
const ids = (...events) => events.map(({ id }) => id)

async function world() {
  const context = await testContext()
  const listings = new Listings(context)
  const me = makeKey()
  const page = (feed, { follows = [], relays = [MINE], muted = [], shown = [], limit = 50 } = {}) => {
    const user = { pubkey: me.pubkey, follows: follows.map(({ pubkey }) => pubkey), relays }
    const wanted = { user, mutes: new Mutes({ tags: muted }), at: now(), shown: new Set(shown), limit }
    return listings.page(feed, wanted, me.pubkey, new AbortController().signal)
  }
  const rank = (...pairs) => setRanks(context.db.sql, Object.fromEntries(pairs.map(([key, at]) => [key.pubkey, at])))
  return { sql: context.db.sql, me, page, rank }
}

describe('missed', () => {
  test("lists what is on neither the user's relays nor the author's write relays, newest first", async () => {
    const { sql, page } = await world()
    const [ann, bob, stranger] = keys(3)
    const [fresh, onReadRelay, onDead, old, ofBob] = [
      note(ann, 60),
      note(ann, 70),
      note(ann, 80),
      note(ann, 6 * DAY),
      note(bob, 90),
    ]
    await seen(sql, [
      list(ann, 10002, [
        ['r', 'wss://Theirs.example.com'],
        ['r', DEAD],
        ['r', FAR, 'read'],
      ]),
    ])
    await sql`insert into relays (url, network, host, site, plausibility, source, discovered_at, online) values (${DEAD}, 'clearnet', '', '', 2, 'seed', 0, false)`
    await seen(
      sql,
      [fresh, onReadRelay, old, note(ann, 8 * DAY), note(ann, -HOUR), note(stranger), respond(ann, old)],
      FAR,
    )
    await seen(sql, [onDead], DEAD)
    await seen(sql, [note(ann), note(bob)], FAR, MINE)
    await seen(sql, [note(ann), ofBob], FAR, THEIRS)
    // Nobody knows where this one is.
    await seen(sql, [note(ann)])
    const follows = [ann, bob]
    expect(await page(missed, { follows })).toEqual(ids(fresh, onReadRelay, onDead, ofBob, old))
    expect(await page(missed, { follows, shown: ids(fresh), limit: 2 })).toEqual(ids(onReadRelay, onDead))
    expect(await page(missed, { follows, relays: [] })).toEqual([])
  })

  test("holds a note back while the user's relay has not been read that far", async () => {
    const { sql, page } = await world()
    const ann = makeKey()
    const [ahead, within, behind] = [note(ann, 60), note(ann, HOUR), note(ann, 2 * DAY)]
    await seen(sql, [ahead, within, behind], FAR)
    await sql`
      insert into sync_coverage values (${await archiveRelayId(sql, MINE, false)}, 'all', '{}',
        int8multirange(int8range(${now() - DAY}, ${now() - 600})), ${now()})`
    expect(await page(missed, { follows: [ann] })).toEqual(ids(within))
    await seen(sql, [note(makeKey(), 10)], MINE)
    expect(await page(missed, { follows: [ann] })).toEqual(ids(ahead, within))
  })

  test('leaves out what is muted, and what a stranger may not see', async () => {
    const { sql, page } = await world()
    const [ann, bob] = keys(2)
    const [plain, deleted, restricted] = [note(ann, HOUR), note(ann), note(ann)]
    const hidden = [
      note(bob),
      note(ann, 60, { content: 'On FOOTBALLERS' }),
      note(ann, 60, { tags: [['t', 'Politics']] }),
      note(ann, 60, { tags: [['e', hex('thread'), '', 'root']] }),
      note(ann, 60, { tags: [['-']] }),
      note(ann, 60, { tags: [['expiration', String(now() - 1)]] }),
      ...Array.from({ length: 45 }, () => note(ann, 60, { tags: [['t', 'politics']] })),
    ]
    await seen(sql, [plain, deleted, restricted, ...hidden, list(ann, 5, [['e', deleted.id]])], FAR)
    await sql`update events set readers = '{}' where id = decode(${restricted.id}, 'hex')`
    const muted = [
      ['p', bob.pubkey],
      ['word', 'football'],
      ['word', ' '],
      ['t', 'politics'],
      ['e', hex('thread')],
    ]
    expect(await page(missed, { follows: [ann, bob], muted, limit: 1 })).toEqual(ids(plain))
  })
})

describe('popular', () => {
  test('goes by the rank of those who responded, and a thousand fresh keys count for nothing', async () => {
    const { sql, page, rank } = await world()
    const [author, high, low, nobody] = keys(4)
    await rank([author, 50], [high, 80], [low, 20])
    const [byHigh, byLow, boosted, unranked] = [note(author), note(author), note(author), note(nobody)]
    const like = respond(nobody, boosted)
    const ring = Array.from({ length: 1000 }, (_, index) => ({ ...like, id: hex(index), pubkey: hex(`key ${index}`) }))
    const responses = [
      respond(high, byHigh),
      respond(high, unranked),
      ...[7, 6, 1].map((kind) => respond(low, byLow, kind)),
    ]
    await seen(sql, [byHigh, byLow, boosted, unranked, ...ring, ...responses])
    expect(await page(popular)).toEqual(ids(byHigh, byLow))
  })

  test('weighs each sort of response and the age, and takes no false one', async () => {
    const { sql, page, rank } = await world()
    const [author, fan] = keys(2)
    await rank([author, 50], [fan, 50])
    const [zapped, reposted, replied, liked, aged] = [600, 700, 600, 600, 2 * DAY].map((age) => note(author, age))
    const [root, mentioned, disliked, ownLiked, forged, unliked] = Array.from({ length: 6 }, () => note(author))
    const tags = [
      ['e', replied.id, '', 'reply'],
      ['e', root.id, '', 'root'],
      ['e', mentioned.id, '', 'mention'],
    ]
    const takenBack = respond(fan, unliked)
    await seen(sql, [
      ...[zapped, reposted, replied, liked, aged, root, mentioned, disliked, ownLiked, forged, unliked],
      zap(fan, zapped),
      respond(fan, reposted, 6),
      makeEvent({ tags, created_at: now() - 5 }, fan),
      respond(fan, liked),
      respond(fan, liked, 7, '🔥'),
      respond(fan, aged, 6),
      respond(fan, disliked, 7, '-'),
      respond(author, ownLiked, 6),
      zap(fan, forged, makeKey()),
      takenBack,
      list(fan, 5, [['e', takenBack.id]]),
      respond(fan, { id: 'z'.repeat(64), pubkey: '' }),
    ])
    expect(await page(popular)).toEqual(ids(zapped, reposted, replied, liked, aged))
  })
})

test('network counts only follows, leaves out their notes and the user’s, and needs no rank', async () => {
  const { sql, me, page } = await world()
  const [ann, bob, author, other] = keys(4)
  const [twice, once, elsewhere, ofAnn, mine] = [note(author, 900), note(author), note(author), note(ann), note(me)]
  const responses = [twice, once, ofAnn, mine].map((target) => respond(bob, target))
  await seen(sql, [twice, once, elsewhere, ofAnn, mine, ...responses, respond(ann, twice), respond(other, elsewhere)])
  expect(await page(network, { follows: [ann, bob] })).toEqual(ids(twice, once))
  expect(await page(network)).toEqual([])
})
