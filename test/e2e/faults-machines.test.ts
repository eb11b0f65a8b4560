import { once } from 'node:events'
import { test } from 'vitest'
import { WebSocket } from 'ws'
import { DEBIAN_POSTGRES_MISSING, startDebianPostgres } from '../support/debian-postgres.js'
import { makeEvents, makeKey } from '../support/events.js'
import { ifAllowed, underHostName } from '../support/faults.js'
import { watchOverlaps } from '../support/overlaps.js'
import { CHECK, rig, SYNC } from '../support/rig.js'

test('three processes share PostgreSQL 15 and do nothing twice, also when one is killed', async (context) => {
  if (DEBIAN_POSTGRES_MISSING) return context.skip(DEBIAN_POSTGRES_MISSING)
  const postgres = await startDebianPostgres()
  context.onTestFinished(postgres.stop)
  const { expect, install, open, relay, holdingRelay, ask, resultOf, answersTo } = await rig(context)
  const watches = Array.from({ length: 6 }, () => watchOverlaps(100))
  const relays = await Promise.all(watches.map(({ intercept }) => relay({ intercept, events: makeEvents(30) })))
  const [checked, synced] = [relays.slice(0, 3), relays.slice(3)]
  const settings = {
    database: { url: postgres.url },
    synchronizer: {
      source: { from_database: false },
      overrides: synced.map(({ url }) => ({ url })),
      // A connection that follows a relay may rightly read beside one that syncs it.
      live: { max_relays: 0 },
    },
  }
  const env = { NOSTR_PRIVATE_KEY: Buffer.from(makeKey().secret).toString('hex') }
  const bots = await Promise.all([
    install(settings, env).start([], ifAllowed(underHostName('near'))),
    install(settings, env).start([], ifAllowed(underHostName('far'))),
    install(settings, env).start(['--only', 'monitor,synchronizer']),
  ])
  const sql = open(postgres.url)
  expect(await sql`select from processes where current_setting('server_version') like '15.%'`).toHaveLength(3)

  // The third process runs no jobs, so whatever its subscriber hears was made by another.
  const heard = []
  const subscriber = new WebSocket(bots[2].relayUrl).on('message', (data) => heard.push(JSON.parse(String(data))))
  context.onTestFinished(() => subscriber.terminate())
  await once(subscriber, 'open')
  subscriber.send(JSON.stringify(['REQ', 'results', { kinds: [CHECK + 1000, SYNC + 1000] }]))
  await expect.poll(() => heard.map(([verb]) => verb)).toContain('EOSE')

  const round = () => [
    ...checked.map(({ url }) => ask(CHECK, url, { max_age: 0 })),
    ...synced.map(({ url }) => ask(SYNC, url)),
  ]
  const before = [...round(), ...round(), ...round()]
  await Promise.all(before.map(resultOf))

  const slow = await holdingRelay({ events: makeEvents(30) })
  const interrupted = ask(SYNC, slow.url)
  await slow.reached()
  const [{ pid }] = await sql`
    select pid from graphile_worker._private_jobs join processes p on starts_with(locked_by, p.id::text)
    where payload ->> 'id' = ${interrupted.id} order by locked_at desc`
  await bots.find(({ child }) => child.pid === pid).stop('SIGKILL')
  slow.release()
  const requests = [...before, interrupted, ...round()]
  await Promise.all(requests.map(resultOf))

  expect(await resultOf(interrupted)).toMatchObject({ complete: true, found: 30 })
  await expect.poll(() => sql`select from outbox`).toHaveLength(0)
  expect(await sql`select from processes`).toHaveLength(2)
  expect(await sql`select from events where kind = 1`).toHaveLength(120)
  const answers = requests.flatMap(answersTo).map(({ id }) => id)
  expect(answers).toHaveLength(requests.length)
  await expect.poll(() => heard.flatMap(([, , event]) => event?.id ?? []).sort()).toEqual(answers.sort())
  expect(watches.filter(({ counts }) => counts.overlaps > 0 || counts.reads === 0)).toEqual([])
}, 240_000)
