// The real command in real time, with every loop running and a cycle of a minute.

import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { WebSocket } from 'ws'
import { now, pause } from '../../../src/runtime/clock.js'
import { connect, type Sql } from '../../../src/store/database.js'
import { installation } from '../../../test/support/bot.js'
import { childrenOf } from '../../../test/support/faults.js'
import { type Figure, instant, type Part, percentile, residentMb } from '../measure.js'
import { isTrial } from '../trial.js'
import type { Publication } from './network.js'
import { booksBetween, fiveTimes, type Remote, startNetwork } from './remote.js'
import { judgeTraffic } from './traffic.js'

const INTERVAL = 60
/** The default cycle is this many times as long, and is meant for a thousand relays. */
const HASTE = 900 / INTERVAL
/** What the embedded server takes on a machine with 2 GB. An archive this small does not fill them. */
const BUFFERS_MB = 134

function settingsFor(network: Remote, maxSize: number): object {
  const share = network.urls.length / 1000
  return {
    storage: { max_size: maxSize },
    nostr: { relays: [network.home], nip66_relays: [network.home] },
    network: { dns_servers: [network.dnsServer] },
    seed: { enabled: true, file_path: 'relays.txt' },
    finder: { interval: 3600 / HASTE },
    monitor: { interval: 3600 / HASTE, selection: { min_age_since_check: 3600 / HASTE } },
    consensus: { interval: INTERVAL },
    synchronizer: {
      interval: INTERVAL,
      concurrency: { max_parallel: Math.ceil(20 * HASTE * share), stagger_delay: [0, 60 / HASTE] },
      live: { max_relays: Math.round((network.urls.length * 2) / 3) },
    },
  }
}

/** When a subscriber of the bot's own relay first heard each event. */
async function subscribe(url: string): Promise<{ heard: Map<string, number>; close(): void }> {
  const heard = new Map<string, number>()
  const socket = new WebSocket(url)
  socket.on('message', (frame) => {
    const [verb, , event] = JSON.parse(String(frame))
    if (verb === 'EVENT' && !heard.has(event.id)) heard.set(event.id, instant())
  })
  await once(socket, 'open')
  socket.send(JSON.stringify(['REQ', 'life', { since: now() }]))
  return { heard, close: () => socket.terminate() }
}

/** Watches for the newest events of each relay to be in the archive, as seen on that relay. */
class Newest {
  /** Seconds after its first check. */
  private readonly waits = new Map<string, number>()

  constructor(private missing: { url: string; id: string }[]) {}

  get isIn(): boolean {
    return this.missing.length === 0
  }

  async look(sql: Sql): Promise<void> {
    if (this.isIn) return
    const rows = await sql`
      select w.url, w.id, (
        select min(m.checked_at) from relay_metadata m join relays k on k.id = m.relay_id where k.url = w.url) as checked
      from json_to_recordset(${JSON.stringify(this.missing)}::text::json) w (url text, id text)
      where exists (
        select from events e join sightings s using (seq) join archive_relays r on r.id = s.relay_id
        where e.id = decode(w.id, 'hex') and r.url = w.url)`
    for (const { url, checked } of rows) this.waits.set(url, instant() / 1000 - checked)
    const found = new Set(rows.map(({ url, id }) => url + id))
    this.missing = this.missing.filter(({ url, id }) => !found.has(url + id))
  }

  get figures(): Figure[] {
    for (const { url } of this.missing) this.waits.set(url, Infinity)
    const waits = [...this.waits.values()]
    const name = `first check to newest events, slowest of ${waits.length} relays`
    return [
      { name, value: percentile(waits, 1), unit: 's', atMost: INTERVAL },
      { name: 'the same, median', value: percentile(waits, 0.5), unit: 's' },
    ]
  }
}

function privateMb(pid: number): number {
  try {
    return residentMb(pid, 'RssAnon')
  } catch {
    // It has just ended.
    return 0
  }
}

const postgresMb = (postmaster: number): number =>
  childrenOf(postmaster).reduce((sum, pid) => sum + (privateMb(pid) || 0), residentMb(postmaster, 'VmRSS') + BUFFERS_MB)

function judgeDelays(publications: Publication[], heard: Map<string, number>): Figure[] {
  const delay = (isFollowed: boolean, where: string, atMost: number): Figure => {
    const delays = publications
      .filter((each) => each.isFollowed === isFollowed)
      .map(({ id, atMs }) => ((heard.get(id) ?? Infinity) - atMs) / 1000)
    const name = `publication to subscriber, p95 of ${delays.length} events on ${where} relays`
    return { name, value: percentile(delays, 0.95), unit: 's', atMost }
  }
  const unheard = publications.filter(({ id }) => !heard.has(id)).length
  return [
    delay(true, 'followed', 3),
    delay(false, 'other', 1.5 * INTERVAL),
    { name: 'of all those, not heard by the end', value: unheard, unit: 'events' },
  ]
}

const live: Part = async ({ scale }) => {
  const maxSize = Math.max(25e6, 50e6 * scale)
  const network = await startNetwork({
    relays: Math.max(isTrial(scale) ? 13 : 48, Math.round(300 * scale)),
    start: now(),
    history: { events: isTrial(scale) ? 1000 : fiveTimes(maxSize), days: 50 },
    perDay: 1e6 * Math.max(scale, 0.3),
    isRealTime: true,
  })
  const site = installation(settingsFor(network, maxSize))
  const ending = new AbortController()
  try {
    writeFileSync(join(site.path, 'relays.txt'), network.urls.join('\n'))
    const newest = new Newest(await network.call('newest'))
    await network.call('flow')
    const bot = await site.start()
    const started = instant()
    const { heard, close } = await subscribe(bot.relayUrl)
    const server = site.postgres()
    const postmaster = server.running()?.pid ?? 0
    const sql = connect(await server.start(), 1)
    const peak = { both: 0, size: 0 }
    const watching = (async () => {
      for (; !ending.signal.aborted; await pause(500, ending.signal)) {
        await newest.look(sql)
        peak.both = Math.max(peak.both, residentMb(bot.child.pid, 'VmRSS') + postgresMb(postmaster))
        peak.size = Math.max(peak.size, (await sql`select pg_database_size(current_database()) as bytes`)[0].bytes)
      }
    })()
    const waitFor = (work: Promise<void>): Promise<void> => Promise.race([work, watching])

    // The first cycle is for the backfill. What follows is the steady state, measured over whole cycles.
    const [warmUp, cycles] = isTrial(scale) ? [3, 0.05] : scale < 1 ? [INTERVAL / 2, 1] : [INTERVAL + 15, 2]
    await waitFor(pause(started + warmUp * 1000 - instant()))
    const [from, before] = [instant(), await network.call('books')]
    await waitFor(pause(cycles * INTERVAL * 1000))
    const books = booksBetween(before, await network.call('books'))
    // Those of the first half, so that most have had their time.
    const until = from + (cycles * INTERVAL * 1000) / 2
    const timed = (await network.call('publications')).filter(
      ({ atMs, isLate }) => !isLate && atMs >= from && atMs < until,
    )
    while (timed.some(({ id }) => !heard.has(id)) && instant() < until + 1500 * INTERVAL * Math.min(1, cycles))
      await waitFor(pause(500))

    ending.abort()
    await watching
    close()
    await sql.end()
    return [
      ...newest.figures,
      ...judgeDelays(timed, heard),
      ...judgeTraffic(books, cycles),
      { name: 'peak memory of the bot and PostgreSQL', value: peak.both, unit: 'MB', atMost: 1500 },
      { name: 'of the bot alone', value: residentMb(bot.child.pid), unit: 'MB' },
      { name: 'peak size of the database', value: (100 * peak.size) / maxSize, unit: '% of max_size', atMost: 105 },
    ]
  } finally {
    ending.abort()
    await site.remove()
    network.stop()
  }
}

export default live
