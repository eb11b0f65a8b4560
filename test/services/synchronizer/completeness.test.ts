import fc from 'fast-check'
import { expect, test } from 'vitest'
import { forge, idsOf, makeEvent, makeKey } from '../../support/events.js'
import { startRelay } from '../../support/relay.js'
import { digestOf, rig, START } from './rig.js'

const RUNS = Number(process.env.SYNC_RUNS ?? 60)
const SEED = Number(process.env.SYNC_SEED ?? 77)

const keys = ['a', 'b', 'c'].map((name) => makeKey(name))
const STRANGERS = Array.from({ length: 12 }, (_, at) => String(at).padStart(64, '0'))
const KINDS = [1, 7, 40_123]
const TIMES = [0, 1, 2, ...Array.from({ length: 30 }, (_, at) => START + at), START + 500, 2 ** 31 + 5]

const signed = new Map()
function eventAt(time: number, kind: number, author: number, serial: number) {
  const name = [time, kind, author, serial].join()
  if (!signed.has(name)) signed.set(name, makeEvent({ created_at: time, kind, content: name }, keys[author]))
  return signed.get(name)
}

const time = fc.constantFrom(...TIMES)
const clusters = fc.array(
  fc.record({
    time,
    size: fc.oneof(
      { weight: 6, arbitrary: fc.integer({ min: 1, max: 6 }) },
      { weight: 1, arbitrary: fc.integer({ min: 18, max: 70 }) },
    ),
    kinds: fc.integer({ min: 1, max: 3 }),
    authors: fc.integer({ min: 1, max: 3 }),
    isForged: fc.integer({ min: 0, max: 11 }).map((roll) => roll === 11),
  }),
  { maxLength: 30, size: 'max' },
)
const maybe = <T>(...values: T[]) => fc.constantFrom(undefined, ...values)
const behaviours = fc.record({
  cap: maybe(8, 20, 25, 40),
  aboveCap: maybe('smaller', 'notice'),
  oldestFirst: fc.boolean(),
  exclusive: maybe('since', 'until', 'both'),
  zeroIsUnbounded: fc.boolean(),
  closedForEose: maybe(false, false, true),
  hints: maybe(false, true),
  broad: maybe(undefined, undefined, undefined, 'refuse', 'empty'),
  negentropy: fc.constantFrom('notice', 'blocked', 'blocked', 'blocked', 'real', 'real'),
  negentropyMax: maybe(30),
  negentropyOmits: maybe<number | 'broad'>(undefined, 75, 'broad'),
  maxKinds: maybe(undefined, undefined, undefined, 1000, 50),
  withheld: maybe(undefined, { kinds: [7], when: 'before' as const }),
  longLists: maybe<object>(
    undefined,
    undefined,
    { kinds: 10, how: 'empty' },
    { authors: 10, how: 'empty' },
    { authors: 10, kinds: 1000, how: 'cut' },
  ),
  exactAuthUrl: fc.boolean(),
  beforeLogin: maybe('held'),
  auth: maybe(undefined, 'read'),
  lateChallenge: fc.boolean(),
  challengeDelay: maybe(20),
  reasonPrefix: maybe('ERROR: '),
})
const faults = fc.array(
  fc.record({
    request: fc.nat(12),
    after: fc.nat(25),
    how: fc.constantFrom('closed', 'closed', 'empty-closed', 'empty-closed', 'drop', 'drop', 'silence', 'eose', 'eose'),
  }),
  { maxLength: 3 },
)
const requests = fc.record({
  bounds: fc.oneof(fc.constant([0, 2 ** 32]), fc.tuple(time, time)),
  kinds: maybe(undefined, [1], [1, 40_123], [...Array(11).keys(), 40_123]),
  authors: maybe(undefined, undefined, [keys[0].pubkey, keys[2].pubkey], [...STRANGERS, keys[0].pubkey]),
})

/** Holds each page back until its end, and sends it in another order. */
function reordering(order: 'backwards' | 'shuffled') {
  const pages = new Map()
  return (message) => {
    const [type, id] = message
    const page = pages.get(id) ?? []
    pages.set(id, type === 'EVENT' ? [...page, message] : [])
    if (type === 'EVENT') return []
    return [...(order === 'backwards' ? page.reverse() : page.sort((a, b) => (a[2].sig < b[2].sig ? -1 : 1))), message]
  }
}

test('whatever a relay does, every event is stored or lies in a gap, and what is marked covered is whole', async () => {
  const { sql, sync, storedIds } = await rig({
    synchronizer: { filter: { limit: 50 }, timeouts: { clearnet: { request: 0.5 } } },
  })
  const outcomes = { complete: 0, gaps: 0, wideGaps: 0, negentropy: 0 }
  const world = fc.record({
    clusters,
    behaviours,
    faults,
    requests,
    order: maybe(undefined, 'backwards', 'shuffled'),
    counts: fc.boolean(),
    // A run of deleted events, longer than any page, in seconds of their own.
    deletedAt: maybe(undefined, 3, START + 100),
  })

  await fc.assert(
    fc.asyncProperty(
      world,
      async ({ clusters, behaviours, faults, requests: { bounds, kinds, authors }, order, counts, deletedAt }) => {
        const held = new Map()
        for (const cluster of clusters) {
          for (let serial = 0; serial < cluster.size; serial++) {
            const event = eventAt(cluster.time, KINDS[serial % cluster.kinds], (serial >> 2) % cluster.authors, serial)
            held.set(event.id, { event, isForged: cluster.isForged })
          }
        }
        // Where pages are capped, nothing but a count or NIP-77 can show what lies behind such a run.
        const isSeeable = counts || behaviours.cap === undefined
        const run =
          deletedAt && isSeeable ? Array.from({ length: 55 }, (_, at) => eventAt(deletedAt + at, 1, 0, 0)) : []
        const relay = await startRelay({
          ...behaviours,
          events: [...run, ...[...held.values()].map(({ event, isForged }) => (isForged ? forge(event) : event))],
          deleted: (event) => run.includes(event),
          // A query fails before it has sent anything.
          fault: (request) =>
            faults
              .map((fault) => (fault.how === 'eose' ? { ...fault, after: 0 } : fault))
              .find((fault) => fault.request === request),
          rewrite: order && reordering(order),
          intercept: ([verb, id], peer) => verb === 'COUNT' && !counts && !peer.send(['CLOSED', id, 'unsupported: no']),
        })
        const [since, until] = bounds.toSorted((a, b) => a - b)
        await sql`delete from events; delete from sightings; delete from archive_relays`.simple()
        const report = await sync(relay, { since, until, kinds, authors }).finally(() => relay.stop())

        expect(report.until).toBeGreaterThanOrEqual(Math.min(until, START + 500))
        const valid = new Set([...held.values()].flatMap(({ event, isForged }) => (isForged ? [] : [event.id])))
        const expected = relay
          .find({ since, until: report.until, kinds, authors })
          .filter(({ id, kind }) => valid.has(id) && !behaviours.withheld?.kinds.includes(kind))
        const stored = await storedIds()
        const missing = expected.filter(({ id }) => !stored.includes(id))
        const isInGap = ({ created_at }) =>
          report.gaps.some((gap) => gap.since <= created_at && created_at <= gap.until)
        expect(missing.filter((event) => !isInGap(event))).toEqual([])
        expect(idsOf(expected)).toEqual(expect.arrayContaining(stored))
        expect(report).toMatchObject({
          found: stored.length,
          stored: stored.length,
          digest: digestOf(stored.map((id) => ({ id }))),
        })
        expect(report.complete).toBe(report.gaps.length === 0)
        const times = missing.map((event) => event.created_at)
        expect(await sql`select from sync_coverage, unnest(${times}::bigint[]) t where covered @> t`).toHaveLength(0)
        if (process.env.SYNC_DEBUG && !report.complete && missing.length === 0)
          console.log(
            JSON.stringify({
              gaps: report.gaps,
              behaviours,
              faults,
              order,
              counts,
              since,
              until,
              kinds,
              n: held.size,
              inGap: relay.find(report.gaps[0]).length,
            }),
          )

        outcomes[report.complete ? 'complete' : 'gaps']++
        if (report.gaps.some((gap) => gap.until - gap.since > 2)) outcomes.wideGaps++
        if (report.method === 'negentropy') outcomes.negentropy++
      },
    ),
    { seed: SEED, numRuns: RUNS, endOnFailure: true },
  )
  if (process.env.SYNC_DEBUG) console.log(outcomes)
  // Calling everything a gap would pass too.
  expect(outcomes.complete).toBeGreaterThan(RUNS * 0.6)
  expect(outcomes.wideGaps).toBeLessThan(RUNS * 0.1)
  expect(outcomes.negentropy).toBeGreaterThan(0)
}, 600_000)
