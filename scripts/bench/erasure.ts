// `relaysonde usage`, and then `relaysonde ban` of an author with a million events, beside a bot that takes jobs while
// other events are archived. The first `ban` is killed on its way.
import { once } from 'node:events'
import { now, pause } from '../../src/runtime/clock.js'
import { connectCustomer } from '../../test/support/customer.js'
import { makeKey } from '../../test/support/events.js'
import { startPostgres } from '../../test/support/postgres.js'
import { finish } from './corpus.js'
import { type Part, percentile, seconds } from './measure.js'
import { openSite, type Site } from './site.js'

const EVENTS = 1_000_000
const LIST_MONITORS = 5762

/** Replies of 150 characters with two tags, each seen on one relay. They are made in SQL, which takes a third of the time. */
async function fill({ sql }: Site, author: string, count: number): Promise<void> {
  await sql`insert into archive_relays (url, private, events) values ('wss://relay.example.com/', false, ${count})`
  await sql`
    insert into events (id, pubkey, sig, created_at, kind, tags, content, protected, size)
    select id, decode(${author}, 'hex'), id || id, ${now() - count} + n, 1,
      jsonb_build_array(array['e', encode(sha256(id), 'hex')], array['p', encode(sha256(int4send(n % 5000)), 'hex')]),
      repeat(md5(id), 5), false, 300
    from generate_series(1, ${count}) n, sha256(int8send(n)) id`
  await sql`insert into sightings select seq, created_at, created_at, created_at * 1000, 1 from events`
  await sql`update archive_state set bytes = index_events(1, ${count}) + ${count}::bigint * sighting_bytes()`
  await sql`insert into archive_growth (hour, added) values (0, ${count})`
  await sql`analyze`
}

/** Milliseconds for each of a row of calls, until `isOver`. */
async function delays(work: () => Promise<unknown>, isOver: () => boolean): Promise<number[]> {
  const taken: number[] = []
  for (; !isOver(); await pause(100)) taken.push(1000 * (await seconds(work)))
  return taken
}

const erasure: Part = async ({ scale }) => {
  const count = Math.round(EVENTS * scale)
  const postgres = await startPostgres()
  const site = await openSite(postgres.url)
  const { sql } = site
  const author = makeKey().pubkey
  try {
    await fill(site, author, count)
    const command = async (...words: string[]): Promise<void> => {
      const { code, stderr } = await site.run(words)
      if (code !== 0) throw new Error(`${words[0]} failed: ${stderr}`)
    }
    const [idle, usage] = [await seconds(() => command('bans')), await seconds(() => command('usage'))]
    const bot = await site.start({ dvm: { rate_limit: { per_minute: 10_000 } } })
    const customer = await connectCustomer(bot.relayUrl)
    const key = makeKey()
    let serial = 0
    const write = () =>
      site.fill([[finish({ author: 'live', created_at: now(), kind: 1, tags: [], content: `${serial++}` }, false)]])
    const ask = async (): Promise<void> => {
      const answer = await customer.ask(LIST_MONITORS, [], key)
      if (typeof answer === 'string') throw new Error(`a job failed: ${answer}`)
    }

    let isOver = false
    const erasing = seconds(async () => {
      const doomed = site.launch(['ban', author])
      const exited = once(doomed, 'exit')
      while ((await sql`select from erasures where erased >= ${count / 10}`).length === 0) await pause(50)
      doomed.kill('SIGKILL')
      await exited
      await command('ban', author)
    }).finally(() => {
      isOver = true
    })
    const [took, writes, jobs] = await Promise.all([erasing, delays(write, () => isOver), delays(ask, () => isOver)])
    customer.close()
    const [{ left }] = await sql`select count(*) as left from events where pubkey = decode(${author}, 'hex')`
    if (left > 0) throw new Error(`${left} events were left`)
    return [
      { name: `usage, at ${count.toLocaleString('en')} events`, value: usage, unit: 's', atMost: 5 },
      { name: '  a command that does nothing', value: idle, unit: 's' },
      { name: 'erasing them, with one kill', value: took, unit: 's' },
      { name: '  storing an event meanwhile, median', value: percentile(writes, 0.5), unit: 'ms' },
      { name: '  the slowest', value: Math.max(...writes), unit: 'ms', atMost: 2000 },
      { name: '  a job meanwhile, median', value: percentile(jobs, 0.5), unit: 'ms' },
      { name: '  the slowest', value: Math.max(...jobs), unit: 'ms', atMost: 2000 },
    ]
  } finally {
    await site.remove()
    await postgres.stop()
  }
}

export default erasure
