// What standing backups of idle people download in a day. The day is run in steps of a quarter of an hour, on a moved clock.
import type { Socket } from 'node:net'
import { IdMarks } from '../../src/nostr/id-marks.js'
import { DAY, MINUTE, now } from '../../src/runtime/clock.js'
import { ONCE } from '../../src/runtime/component.js'
import { StandingBackups } from '../../src/services/backup/standing/standing-backups.js'
import { Synchronizer } from '../../src/services/synchronizer/synchronizer.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { archiveRelayId } from '../../src/store/archive/provenance.js'
import { saveReading } from '../../src/store/backup/readings.js'
import { saveStanding } from '../../src/store/backup/standing.js'
import { setStandingRelays } from '../../src/store/backup/standing-relays.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { makeEvent, makeEvents, makeKey } from '../../test/support/events.js'
import { disable, openContext } from '../../test/support/open-context.js'
import { createDatabase, startPostgres } from '../../test/support/postgres.js'
import { startRelay, type TestRelay } from '../../test/support/relay.js'
import type { Part } from './measure.js'
import { isTrial } from './trial.js'

const SIZES = { people: 1000, relays: 300, relaysEach: 4, notesEach: 20, follows: 100 }
const STEP_SECONDS = 15 * MINUTE
/** These relays speak no TLS. A handshake with its chain of certificates is assumed to take this much. */
const HANDSHAKE_BYTES = 5000

/** The relay in place n is chosen by a share of people that falls as 1 / n. */
function relaysOf(person: number, relays: TestRelay[]): TestRelay[] {
  const chosen = new Set<TestRelay>()
  for (let draw = 0; chosen.size < SIZES.relaysEach; draw++) {
    const even = Number.parseInt(makeKey(`${person} ${draw}`).pubkey.slice(0, 8), 16) / 2 ** 32
    chosen.add(relays[Math.floor((relays.length + 1) ** even) - 1] as TestRelay)
  }
  return [...chosen]
}

const standing: Part = async ({ scale }) => {
  const people = Math.max(2, Math.round(SIZES.people * scale))
  const sockets: Socket[] = []
  // A quarter speak NIP-77, and a third count.
  const relays = await Promise.all(
    Array.from({ length: Math.max(SIZES.relaysEach, Math.round(SIZES.relays * scale)) }, (_, n) =>
      startRelay({
        negentropy: n % 4 === 0 ? 'real' : 'notice',
        count: n % 3 === 2 ? undefined : 'unknown',
        record: false,
        onConnect: ({ request }) => sockets.push(request.socket),
      }),
    ),
  )
  // Before the context is made, whose budgets keep the clock that they find.
  const realNow = Date.now
  let movedTo: number | undefined
  Date.now = () => movedTo ?? realNow()
  const postgres = await startPostgres()
  const context = await openContext((await createDatabase(postgres.url)).url, {
    synchronizer: { concurrency: { workers: 1 } },
  })
  const { sql } = context.db
  const synchronizer = new Synchronizer(context)
  let letters = 0
  const write = async () => ({ event: makeEvent({ content: `letter ${++letters}` }), relays: [] })
  const service = new StandingBackups({ context, synchronizer }, { write })
  try {
    await synchronizer.enable({ first: true, argument: ONCE })
    service.enable({ first: true, argument: ONCE })
    // As a first backup leaves them, which is not what is measured.
    for (let person = 0; person < people; person++) {
      const key = makeKey(`person ${person}`)
      const theirs = relaysOf(person, relays)
      const urls = theirs.map(({ url }) => `${url}/`)
      const past = now() - 100 * DAY
      const events = [
        ...makeEvents(SIZES.notesEach, (n) => ({
          key,
          created_at: past + n * DAY,
          content: `${n} `.padEnd(500, 'words '),
        })),
        makeEvent(
          { kind: 3, created_at: past, tags: Array.from({ length: SIZES.follows }, () => ['p', key.pubkey]) },
          key,
        ),
        makeEvent({ kind: 10_002, created_at: past, tags: urls.map((url) => ['r', url]) }, key),
      ]
      const reading = { held: IdMarks.of(events.map(({ id }) => id)), lost: IdMarks.NONE, dropped: IdMarks.NONE }
      for (const relay of theirs) {
        const url = `${relay.url}/`
        const isCompared = relay.options.negentropy === 'real'
        relay.add(events)
        await insertEvents(sql, toColumns(events), await archiveRelayId(sql, url, false))
        await saveReading(
          sql,
          { author: key.pubkey, url },
          { ...reading, beganAt: now(), wholeUntil: now(), isCompared },
        )
      }
      await saveStanding(sql, { pubkey: key.pubkey, until: now() + 300 * DAY, contact: {}, wiped: null })
      await setStandingRelays(
        sql,
        key.pubkey,
        urls.map((url) => ({ url, isListed: true, lost: 0 })),
      )
    }
    // People begin at all hours.
    await sql`update standing_relays set checked_at = checked_at - get_byte(pubkey, 0) * ${DAY}::integer / 256`
    await sql`analyze`
    const began = now()
    await service.catchUp()

    sockets.length = 0
    const steps = isTrial(scale) ? 2 : DAY / STEP_SECONDS
    for (let step = 1; step <= steps; step++) {
      // It stands still within a step, so that each step is a whole quarter of an hour after the last.
      movedTo = (began + 60 + step * STEP_SECONDS) * 1000
      await service.catchUp()
    }
    const [{ checked, all }] = await sql`
      select count(*) filter (where checked_at > ${began + 60}) as checked, count(*) as all from standing_relays`
    const megabytes = (count: (socket: Socket) => number): number =>
      sockets.reduce((sum, socket) => sum + count(socket), 0) / 1e6
    const download = megabytes(({ bytesWritten }) => bytesWritten)
    const atMost = people === SIZES.people ? 50 : undefined
    return [
      { name: `download of ${people} standing backups in a day`, value: download, unit: 'MB', atMost },
      {
        name: '  with an assumed TLS handshake on each connection',
        value: download + (sockets.length * HANDSHAKE_BYTES) / 1e6,
        unit: 'MB',
        atMost,
      },
      { name: 'upload', value: megabytes(({ bytesRead }) => bytesRead), unit: 'MB' },
      { name: `connections to ${relays.length} relays`, value: sockets.length, unit: 'a day' },
      { name: 'pairs of person and relay checked for losses', value: (100 * checked) / all, unit: '%' },
      { name: 'false alarms', value: letters, unit: 'messages', atMost: 0 },
    ]
  } finally {
    Date.now = realNow
    for (const component of [service, synchronizer]) await disable(component)
    await context.close()
    await Promise.all(relays.map((relay) => relay.stop()))
    await postgres.stop()
  }
}

export default standing
