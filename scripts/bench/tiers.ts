// How far back people's events reach in a full archive, and what a flood costs them. The network is simulated: events of
// the usual mix go through the keeper, as a sync's do. Assumed are the people's share of new events; that there are 15
// people for each MB of room, as 300,000 have on the default 20 GB; and that each has a profile and two lists from before.
import { hash } from 'node:crypto'
import type { NostrEvent } from '../../src/nostr/event.js'
import { chunks } from '../../src/runtime/chunks.js'
import { DAY, now } from '../../src/runtime/clock.js'
import { LOOP } from '../../src/store/archive/owner.js'
import { setRanks } from '../../test/support/ranks.js'
import { batchesOf } from './corpus.js'
import type { Figure, Part } from './measure.js'
import { BASELINE, type Release, releaseAt } from './release.js'
import { isTrial } from './trial.js'

const ROOM = 100e6
const PEOPLE_A_MB = 15
const SHARES = [0.25, 0.1, 0.5]
const RELAYS = 20
/** The room that an event of the mix takes, roughly. */
const EVENT_BYTES = 1900
const BATCH = 100
const STATE_KINDS = [0, 3, 10_002]
const START = now() - 100 * DAY

const hex = (name: string): string => hash('sha256', name)
/** From 0 to 1, the same in every run. */
const chance = (name: string): number => Number.parseInt(hex(name).slice(0, 8), 16) / 2 ** 32

/** One event a second. Bridges' and spam keys write by the mix's own law; people's lists replace their earlier ones. */
function* stream(count: number, people: string[], share: number): Generator<NostrEvent> {
  let second = START
  for (const batch of batchesOf(count, 0, false)) {
    for (const event of batch) {
      const person = people[Math.floor(people.length * chance(`who ${event.id}`) ** 2)]
      yield { ...event, created_at: second++, pubkey: chance(event.id) < share ? person : event.pubkey }
    }
  }
}

function* earlierLists(people: string[]): Generator<NostrEvent> {
  const all = [...batchesOf(80 * people.length, 1, false)].flat()
  for (const kind of STATE_KINDS) {
    const some = all.filter((event) => event.kind === kind).slice(0, people.length)
    yield* some.map((event, at) => ({ ...event, pubkey: people[at], created_at: START - 1 - at }))
  }
}

async function simulate(release: Release, room: number, share: number, hasRank: boolean) {
  const postgres = await release.startPostgres({ durable: false })
  const { url } = await release.createDatabase(postgres.url)
  const { db, archive, config, close } = await release.openContext(url)
  const { sql } = db
  const people = Array.from({ length: Math.ceil((room / 1e6) * PEOPLE_A_MB) }, (_, at) => hex(`person ${at}`))
  const isPeoples = sql`encode(pubkey, 'hex') in (select unnest(${people}::text[]))`
  let batches = 0
  async function store(events: Iterable<NostrEvent>): Promise<void> {
    for (const batch of chunks([...events], BATCH)) {
      const [columns, relay] = [release.toColumns(batch), 1 + (batches++ % RELAYS)]
      await archive.write(LOOP, BATCH * EVENT_BYTES, (owner) => release.insertEvents(sql, columns, relay, owner))
    }
    await archive.tidy(new AbortController().signal)
  }
  try {
    await sql`insert into archive_relays (url, private) select 'wss://' || n, false from generate_series(1, ${RELAYS}::integer) n`
    const maxSize = (await sql`select pg_database_size(current_database()) as bytes`)[0].bytes + room
    config.storage.max_size = maxSize
    if (hasRank) await setRanks(sql, Object.fromEntries(people.map((key, at) => [key, 1 + (at % 100)])))
    // Enough for the tier that keeps longest to fill up.
    const count = Math.ceil(((hasRank ? 0.8 / share : 1.5) * room) / EVENT_BYTES)
    await store(earlierLists(people))
    await store(stream(count, people, share))
    const [{ oldest }] = await sql`select min(created_at) as oldest from events where kind = 1 and ${isPeoples}`

    const held = async (): Promise<number> => (await sql`select count(*) from events where ${isPeoples}`)[0].count
    const before = await held()
    const flood = [...batchesOf(share === SHARES[0] ? Math.ceil(maxSize / 1070) : 0, 2, false)].flat()
    await store(flood.map((event, at) => ({ ...event, pubkey: hex(event.id), created_at: START + count + at })))
    return { reach: START + count - oldest, lost: (100 * (before - (await held()))) / before }
  } finally {
    await close()
    await postgres.stop()
  }
}

const tiers: Part = async ({ scale }) => {
  const room = Math.max(1e6, ROOM * scale)
  console.log(`${room / 1e6} MB of room, against ${BASELINE ? 'the earlier release' : 'this one with no rank'}`)
  const figures: Figure[] = []
  for (const share of isTrial(scale) ? SHARES.slice(0, 1) : SHARES) {
    const before = await simulate(await releaseAt(BASELINE), room, share, false)
    const after = await simulate(await releaseAt(), room, share, true)
    const isUsual = share === SHARES[0]
    const name = `people's reach, if they write ${100 * share}%`
    figures.push({ name, value: after.reach / before.reach, unit: 'x', atLeast: isUsual ? 3 : undefined })
    if (!isUsual) continue
    figures.push({ name: "people's events lost to a flood of max_size", value: after.lost, unit: '%', atMost: 0 })
    figures.push({ name: 'the same with one tier', value: before.lost, unit: '%' })
  }
  return figures
}

export default tiers
