// The real bot ranks an assumed follow graph while it answers jobs: at the whole size, and at a tenth.
import { hash } from 'node:crypto'
import { pause } from '../../src/runtime/clock.js'
import type { Sql } from '../../src/store/database.js'
import { lastComputation } from '../../src/store/people/rank.js'
import { connectCustomer } from '../../test/support/customer.js'
import { startPostgres } from '../../test/support/postgres.js'
import { type Figure, type Part, percentile, residentMb, seconds } from './measure.js'
import { openSite } from './site.js'

const KEYS = 300_000
const FOLLOWS = 100
const SEEDS = 100
const LIST_MONITORS = 5762

/**
 * Every key follows 100 others. One of those is any key, and the rest are drawn so that followers go by a power law. The
 * rows are written directly: the rank reads no tag index, and filling that would take longer than all the rest.
 */
async function fill(sql: Sql, keys: number): Promise<void> {
  const part = (first: number) => sql`
    insert into events (id, pubkey, sig, created_at, kind, tags, content, address, protected, size)
    select sha256(key), key, key || key, 1700000000, 3, (
        select jsonb_agg(tags -> (case when nth = 1 then random() else random() ^ 3 end * (${keys} - 1))::integer)
        from generate_series(1, ${FOLLOWS}::integer + 0 * n) nth
      ), '', sha256(convert_to('3:' || encode(key, 'hex') || ':', 'UTF8')), false, ${73 * FOLLOWS}
    from (
      select jsonb_agg(jsonb_build_array('p', encode(sha256(n::text::bytea), 'hex'))) as tags
      from generate_series(0, ${keys - 1}::integer) n
    ) everyone, generate_series(${first}::integer, ${keys - 1}::integer, 2) n, sha256(n::text::bytea) key`
  await Promise.all([part(0), part(1)])
  await sql`analyze events`
}

async function measure(server: string, keys: number) {
  const site = await openSite(server)
  try {
    await fill(site.sql, keys)
    const seeds = Array.from({ length: Math.min(SEEDS, keys) }, (_, n) => hash('sha256', String(n)))
    const limits = { rate_limit: { per_minute: 1e6, total_per_minute: 1e6 } }
    const bot = await site.start({ rank: { seeds }, dvm: limits })
    const idleMb = residentMb(bot.child.pid, 'VmRSS')
    const customer = await connectCustomer(bot.relayUrl)
    const waits: number[] = []
    let done: Awaited<ReturnType<typeof lastComputation>>
    for (; !done; done = await lastComputation(site.sql)) {
      if (bot.logs.some(({ level }) => level >= 50)) throw new Error(JSON.stringify(bot.logs.at(-1)))
      waits.push(1000 * (await seconds(() => customer.ask(LIST_MONITORS, []))))
      await pause(200)
    }
    const peakMb = residentMb(bot.child.pid)
    customer.close()
    await bot.stop()
    return { ...done, peakMb, addedMb: peakMb - idleMb, waits }
  } finally {
    await site.remove()
  }
}

const rank: Part = async ({ scale }) => {
  const postgres = await startPostgres({ durable: false })
  try {
    const tenth = await measure(postgres.url, Math.ceil((KEYS * scale) / 10))
    const whole = await measure(postgres.url, Math.ceil(KEYS * scale))
    const growth = (name: string, value: number): Figure => ({ name, value, unit: 'x', atMost: 12 })
    return [
      { name: 'keys ranked', value: whole.people, unit: '' },
      { name: 'follows read', value: whole.follows, unit: '' },
      { name: 'time', value: whole.tookMs / 1000, unit: 's', atMost: 120 },
      { name: 'peak memory of the whole bot', value: whole.peakMb, unit: 'MB', atMost: 500 },
      { name: 'of that, above the bot at its start', value: whole.addedMb, unit: 'MB' },
      { name: 'a job meanwhile, median', value: percentile(whole.waits, 0.5), unit: 'ms' },
      { name: 'a job meanwhile, slowest', value: Math.max(...whole.waits), unit: 'ms' },
      { name: 'time at a tenth', value: tenth.tookMs / 1000, unit: 's' },
      { name: 'added memory at a tenth', value: tenth.addedMb, unit: 'MB' },
      growth('time, against a tenth', whole.tookMs / tenth.tookMs),
      growth('added memory, against a tenth', whole.addedMb / tenth.addedMb),
    ]
  } finally {
    await postgres.stop()
  }
}

export default rank
