// 120 days of a full archive, under a moved clock, with one cycle for each day.

import { DAY, now, pause } from '../../../src/runtime/clock.js'
import { LOOP } from '../../../src/store/archive/owner.js'
import { batchesOf } from '../corpus.js'
import type { Part } from '../measure.js'
import { openSite } from '../site.js'
import { isTrial } from '../trial.js'
import { type Simulation, simulate } from './moved-clock.js'
import { fiveTimes } from './remote.js'

const DAYS = 120

interface Reading {
  bytes: number
  events: number
  sightings: number
  dropped: number
}

/** How many events of the mix an empty database takes, with no sightings, until it has that size. */
async function importedInto(server: string, maxSize: number): Promise<number> {
  const site = await openSite(server)
  const empty = await site.size()
  try {
    let count = 0
    for (const batch of batchesOf(fiveTimes(maxSize), 0, false)) {
      await site.fill([batch])
      count += batch.length
      const size = await site.size()
      if (size >= maxSize) return (count * (maxSize - empty)) / (size - empty)
    }
    throw new Error('the whole history fits into max_size')
  } finally {
    await site.remove()
  }
}

/** The archive is read five times a second, and so also just after it has dropped events. */
async function liveThrough({ context, cycle }: Simulation, days: number) {
  const { db, archive, logs } = context
  const ending = new AbortController()
  const readings: Reading[] = []
  const watching = (async () => {
    for (; !ending.signal.aborted; await pause(200, ending.signal)) {
      const [reading] = await db.sql<[Reading]>`
        select pg_database_size(current_database()) as bytes, (select sum(events) from archive_relays)::bigint as sightings,
          sum(added - removed)::bigint as events, sum(removed)::bigint as dropped
        from archive_growth`
      readings.push(reading)
    }
  })()
  let [pausedDays, fullFrom] = [0, 0]
  try {
    for (let day = 0; day <= days; day++) {
      await cycle(day > 0 ? DAY : 0)
      if (day === 0) fullFrom = readings.length
      const hasWarned = logs.splice(0).some(({ msg }) => msg.startsWith('archiving is paused'))
      if (hasWarned || (await archive.refusal(LOOP))) pausedDays++
    }
  } finally {
    ending.abort()
    await watching
  }
  const [emptiest] = readings.slice(fullFrom).sort((a, b) => a.events - b.events)
  return { pausedDays, emptiest, peak: Math.max(...readings.map(({ bytes }) => bytes)), last: readings.at(-1) }
}

const months: Part = ({ scale }) => {
  const maxSize = Math.max(20e6, 40e6 * scale)
  const perDay = Math.ceil(500 * Math.max(scale, 0.2))
  const [events, days] = isTrial(scale) ? [1000, 2] : [fiveTimes(maxSize), DAYS]
  const history = { events, days: events / perDay }
  const plan = { relays: scale < 1 ? 13 : 30, start: now() - days * DAY, history, perDay }
  return simulate(plan, { storage: { max_size: maxSize } }, async (simulation) => {
    const { pausedDays, emptiest, peak, last } = await liveThrough(simulation, days)
    const imported = await importedInto(simulation.server, maxSize)
    const share = ({ events }: Reading): number => (100 * events) / imported
    return [
      { name: `peak size over ${days} days`, value: (100 * peak) / maxSize, unit: '% of max_size', atMost: 105 },
      { name: 'fewest events held', value: share(emptiest), unit: '% of an import', atLeast: 70 },
      { name: 'held at the end', value: share(last), unit: '% of an import' },
      { name: `a fresh import of ${maxSize / 1e6} MB`, value: imported, unit: 'events' },
      { name: 'sightings for each event held; an import has none', value: last.sightings / last.events, unit: '' },
      { name: 'dropped to make room', value: last.dropped, unit: 'events' },
      { name: 'archiving paused on', value: pausedDays, unit: 'days', atMost: 0 },
    ]
  })
}

export default months
