// A day on the default interval and look-back, under a moved clock. Only so long a run shows what the look-back costs.

import { DAY, now } from '../../../src/runtime/clock.js'
import type { Part } from '../measure.js'
import { isTrial } from '../trial.js'
import { simulate } from './moved-clock.js'
import { booksBetween } from './remote.js'
import { judgeTraffic } from './traffic.js'

const day: Part = ({ scale }) => {
  const [relays, perDay] = [scale < 1 ? 13 : 30, Math.ceil(10_000 * scale)]
  const start = now() - 10 * DAY
  const plan = { relays, start, history: { events: 2 * perDay, days: 2 }, perDay }
  const synchronizer = { time_range: { default_start: start - 2 * DAY }, live: { max_relays: Math.ceil(relays / 2) } }
  return simulate(plan, { synchronizer }, async ({ network, context, cycle }) => {
    const { interval } = context.config.synchronizer
    const length = isTrial(scale) ? 2 * interval : DAY
    await cycle(0)
    const before = await network.call('books')
    for (let left = length; left > 0; left -= interval) await cycle(interval)
    const books = booksBetween(before, await network.call('books'))

    // A quiet relay that refuses broad filters is asked for its rare kinds once a week.
    for (const days of [1, 1, 6]) await cycle(days * DAY, true)
    const published = await network.call('publications')
    const held = new Set((await context.db.sql`select encode(id, 'hex') from events`.values()).flat())
    const missing = published.filter(({ id }) => !held.has(id))
    const late = published.filter(({ isLate }) => isLate).length
    const name = `never found, of ${published.length} events with ${late} late ones`
    return [...judgeTraffic(books, length / interval), { name, value: missing.length, unit: 'events', atMost: 0 }]
  })
}

export default day
