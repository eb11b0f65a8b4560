// A simulation: no figure here was measured on the public network.
import { hash } from 'node:crypto'
import type { Context } from '../../src/context.js'
import type { NostrEvent } from '../../src/nostr/event.js'
import { DAY, now } from '../../src/runtime/clock.js'
import { planRelays } from '../../src/services/relay-plan/plan.js'
import type { Plan } from '../../src/shapes/relay-plan.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { archiveRelayId } from '../../src/store/archive/provenance.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { storeCheck } from '../../test/support/checks.js'
import { openContext } from '../../test/support/open-context.js'
import { createDatabase, startPostgres } from '../../test/support/postgres.js'
import { Chance } from '../soak/chance.js'
import { type Part, percentile, seconds } from './measure.js'

const WORLDS = 3
const PEOPLE = 2000
const RELAYS = 400
const QUERY = { max_relays: 10, per_author: 2 }
const EVENTS = { past: 15, unseen: 10 }
const SHARE = {
  withoutList: 0.25,
  /** Their client also writes to a relay that they do not list. */
  withUnlistedRelay: 0.3,
  /** The archive has none of their notes. */
  neverSeen: 0.1,
  /** Of writes to a living relay. */
  taken: 0.85,
  /** Of the copies on relays. */
  archived: 0.9,
}

interface Person {
  pubkey: string
  listed: string[]
  /** For each event, the relays that hold it. */
  past: string[][]
  unseen: string[][]
}

const urlOf = (rank: number): string => `wss://relay-${rank}.example.com/`

/** A relay's popularity falls as 1 / rank, and whether it is dead does not depend on that. */
function simulate(chance: Chance, count: number): { people: Person[]; dead: Set<string> } {
  const urls = Array.from({ length: RELAYS }, (_, rank) => urlOf(rank + 1))
  // One of each two neighbours, so that half of the mentions are dead too, and not only half of the URLs.
  const dead = new Set(urls.flatMap((url, n) => (n % 2 ? [] : chance.pick([url, urls[n + 1] as string]))))
  const happens = (share: number): boolean => chance.between(0, 1) < share
  const popular = (): string => urlOf(Math.floor((RELAYS + 1) ** chance.between(0, 1)))
  const living = (): string => {
    for (let url = popular(); ; url = popular()) if (!dead.has(url)) return url
  }
  const person = (n: number): Person => {
    const chosen = [...new Set(Array.from({ length: Math.floor(chance.between(2, 7)) }, popular))]
    const used = new Set(chosen.filter((url) => !dead.has(url)))
    if (used.size === 0 || happens(SHARE.withUnlistedRelay)) used.add(living())
    const events = (length: number, share: number): string[][] =>
      Array.from({ length }, () => [...used].filter(() => happens(share)))
    return {
      pubkey: hash('sha256', `person ${n}`),
      listed: happens(SHARE.withoutList) ? [] : chosen,
      past: events(happens(SHARE.neverSeen) ? 0 : EVENTS.past, SHARE.taken * SHARE.archived),
      unseen: events(EVENTS.unseen, SHARE.taken).filter((holders) => holders.length > 0),
    }
  }
  return { people: Array.from({ length: count }, (_, n) => person(n)), dead }
}

/** Unsigned: they go in behind the signature check. */
function eventOf(pubkey: string, kind: number, days: number, tags: string[][] = []): NostrEvent {
  const id = hash('sha256', `${pubkey} ${kind} ${days}`)
  return { id, pubkey, created_at: now() - days * DAY, kind, tags, content: '', sig: id + id }
}

async function archive({ db: { sql } }: Context, people: Person[], dead: Set<string>): Promise<void> {
  const held = new Map<string, NostrEvent[]>()
  for (const { pubkey, past } of people) {
    for (const [day, holders] of past.entries()) {
      for (const url of holders) (held.get(url) ?? held.set(url, []).get(url))?.push(eventOf(pubkey, 1, day))
    }
  }
  for (const [url, events] of held) await insertEvents(sql, toColumns(events), await archiveRelayId(sql, url, false))
  const listOf = ({ pubkey, listed }: Person): NostrEvent =>
    eventOf(
      pubkey,
      10_002,
      100,
      listed.map((url) => ['r', url]),
    )
  await insertEvents(sql, toColumns(people.filter(({ listed }) => listed.length > 0).map(listOf)))
  for (let rank = 1; rank <= RELAYS; rank++) await storeCheck(sql, urlOf(rank), { online: !dead.has(urlOf(rank)) })
  await sql`analyze`
}

/** What clients do: take the relay that most people list who are not yet asked on `per_author` relays, and repeat. */
function greedyCover(people: Person[], skipped = new Set<string>()): Plan['relays'] {
  const relays: Plan['relays'] = []
  const asked = new Map<string, number>()
  while (relays.length < QUERY.max_relays) {
    const wanting = new Map<string, string[]>()
    for (const { pubkey, listed } of people) {
      if ((asked.get(pubkey) ?? 0) >= QUERY.per_author) continue
      for (const url of listed) (wanting.get(url) ?? wanting.set(url, []).get(url))?.push(pubkey)
    }
    for (const url of [...skipped, ...relays.map((relay) => relay.url)]) wanting.delete(url)
    const [best] = [...wanting].sort((a, b) => b[1].length - a[1].length)
    if (!best) break
    relays.push({ url: best[0], authors: best[1] })
    for (const pubkey of best[1]) asked.set(pubkey, (asked.get(pubkey) ?? 0) + 1)
  }
  return relays
}

/** The share of the unseen events that are on a relay which is asked for their author. */
function reach(people: Person[], relays: Plan['relays']): number {
  const asked = new Set(relays.flatMap(({ url, authors }) => authors.map((author) => `${author} ${url}`)))
  const reached = people.flatMap(({ pubkey, unseen }) =>
    unseen.map((holders) => holders.some((url) => asked.has(`${pubkey} ${url}`))),
  )
  return reached.filter(Boolean).length / reached.length
}

const plan: Part = async ({ scale }) => {
  const server = await startPostgres()
  const worlds: { planned: number; greedy: number; living: number; deadMentions: number }[] = []
  const times: number[] = []
  const count = Math.ceil(PEOPLE * scale)
  try {
    for (let world = 0; world < WORLDS; world++) {
      const { people, dead } = simulate(new Chance(`plan ${world}`), count)
      const context = await openContext((await createDatabase(server.url)).url)
      await archive(context, people, dead)
      const authors = people.map(({ pubkey }) => pubkey)
      for (let round = 0; round < 5; round++)
        times.push(1000 * (await seconds(() => planRelays(context, authors, QUERY))))
      const mentions = people.flatMap(({ listed }) => listed)
      worlds.push({
        planned: reach(people, (await planRelays(context, authors, QUERY)).relays),
        greedy: reach(people, greedyCover(people)),
        living: reach(people, greedyCover(people, dead)),
        deadMentions: mentions.filter((url) => dead.has(url)).length / mentions.length,
      })
      await context.close()
    }
  } finally {
    await server.stop()
  }
  const mean = (name: keyof (typeof worlds)[number]): number =>
    (100 * worlds.reduce((sum, world) => sum + world[name], 0)) / WORLDS
  const least = (other: 'greedy' | 'living'): number => Math.min(...worlds.map((world) => world.planned / world[other]))
  return [
    { name: `a plan for ${count} people, median`, value: percentile(times, 0.5), unit: 'ms' },
    { name: 'the slowest', value: Math.max(...times), unit: 'ms', atMost: 1000 },
    {
      name: `simulated, mean of ${WORLDS} networks: entries of lists that are dead`,
      value: mean('deadMentions'),
      unit: '%',
    },
    { name: 'unseen events reached by the plan', value: mean('planned'), unit: '%' },
    { name: 'by a greedy cover of the lists', value: mean('greedy'), unit: '%' },
    { name: 'by one that skips dead relays', value: mean('living'), unit: '%' },
    { name: 'plan / greedy cover, in the worst network', value: least('greedy'), unit: 'x', atLeast: 1.3 },
    { name: 'plan / cover that skips dead relays, likewise', value: least('living'), unit: 'x' },
  ]
}

export default plan
