import { hash } from 'node:crypto'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import type { Context } from '../../src/context.js'
import type { NostrEvent } from '../../src/nostr/event.js'
import { HOUR, now, pause } from '../../src/runtime/clock.js'
import { Api } from '../../src/services/api/api.js'
import type { ApiParts } from '../../src/services/api/parts.js'
import { ConsensusAnswers } from '../../src/services/consensus/answers.js'
import { ReportImporter } from '../../src/services/consensus/report-importer.js'
import { rescore } from '../../src/services/consensus/rescore.js'
import { openContext } from '../../test/support/open-context.js'
import { createDatabase, startPostgres } from '../../test/support/postgres.js'
import { type Figure, type Part, percentile, seconds } from './measure.js'

const MONITORS = 50
const RELAYS = 3000
const ROUNDS = 100
const COUNTRIES = ['US', 'DE', 'JP', 'FI', 'BR', 'SG', 'NL']
const NIPS = [1, 2, 4, 9, 11, 22, 28, 40, 42, 45, 50, 70, 77]

const urlOf = (relay: number): string => `wss://relay-${relay}.example.com/`

/** Unsigned: they go in behind the signature check, which the archive's benchmark measures. */
function eventOf(monitor: number, kind: number, age: number, tags: string[][]): NostrEvent {
  const pubkey = hash('sha256', `monitor ${monitor}`)
  return { id: hash('sha256', pubkey + tags), pubkey, created_at: now() - age, kind, tags, content: '', sig: '' }
}

function reportOf(monitor: number, relay: number): NostrEvent {
  const noise = (monitor * 7919 + relay * 104_729) % 101
  const open = 30 + ((relay * 37) % 600) + 5 * monitor + noise
  return eventOf(monitor, 30166, (noise * HOUR) >> 7, [
    ['d', urlOf(relay)],
    ...(noise < 4 ? [] : ['open', 'read', 'write'].map((check, n) => [`rtt-${check}`, String(open + 20 * n)])),
    ...NIPS.filter((nip) => (relay + nip) % 5 > 0 && nip !== noise).map((nip) => ['N', String(nip)]),
    ['s', `git+https://example.com/software-${noise < 8 ? noise : relay % 12}.git`],
    ['R', relay % 9 === 0 ? 'payment' : '!payment'],
    ['R', '!auth'],
    ['g', `${'9duwx'[relay % 5]}${String(relay).padStart(5, '0')}`],
    ['l', COUNTRIES[relay % COUNTRIES.length] as string, 'countryCode'],
    ['l', `AS${relay % 200}`, 'asn'],
  ])
}

async function load(context: Context, monitors: number, relays: number): Promise<void> {
  const importer = new ReportImporter(context)
  for (let monitor = 0; monitor < monitors; monitor++) {
    await importer.store([eventOf(monitor, 10166, HOUR, [['frequency', String(HOUR)]])])
    for (let first = 0; first < relays; first += 200) {
      await importer.store(
        Array.from({ length: Math.min(200, relays - first) }, (_, n) => reportOf(monitor, first + n)),
      )
    }
  }
}

const recompute = (context: Context): Promise<number> => seconds(() => rescore(context, new AbortController().signal))

/** Recomputes everything while another caller keeps asking what `list-monitors` asks. */
async function recomputeBeside(context: Context): Promise<Figure[]> {
  const answers = new ConsensusAnswers(context)
  const delay = monitorEventLoopDelay({ resolution: 5 })
  const waits: number[] = []
  let isDone = false
  delay.enable()
  const done = recompute(context).finally(() => {
    isDone = true
  })
  for (; !isDone; await pause(20))
    waits.push(1000 * (await seconds(() => answers.listMonitors({ limit: 100, offset: 0 }))))
  delay.disable()
  return [
    { name: 'recompute every score and state', value: await done, unit: 's', atMost: 10 },
    { name: 'list-monitors meanwhile, p99', value: percentile(waits, 0.99), unit: 'ms', atMost: 250 },
    { name: 'longest hold on the event loop meanwhile', value: delay.max / 1e6, unit: 'ms', atMost: 250 },
  ]
}

async function queries(context: Context, relays: number): Promise<Figure[]> {
  const api = new Api(context, { answers: new ConsensusAnswers(context) } as Partial<ApiParts> as ApiParts)
  const paths: Record<string, (round: number) => string> = {
    'GET /monitors': () => '/monitors',
    'GET /relays': (round) => `/relays?offset=${(round * 50) % relays}`,
    'GET /relays, filtered': (round) => `/relays?nips=1,42&online=true&free=true&sort=rtt&max_rtt=${300 + round}`,
    'GET /relays, by distance': (round) => `/relays?near=${round % 90},13`,
    'GET /relays/state': (round) => `/relays/state?url=${urlOf((round * 29) % relays)}`,
  }
  const figures: Figure[] = []
  await api.enable()
  try {
    for (const [name, pathOf] of Object.entries(paths)) {
      const times: number[] = []
      for (let round = 0; round < ROUNDS; round++) {
        const ask = async (): Promise<void> => {
          const response = await fetch(api.url + pathOf(round))
          const body = await response.text()
          if (!response.ok) throw new Error(`${name}: ${body}`)
        }
        times.push(1000 * (await seconds(ask)))
      }
      figures.push({ name: `${name}, p95`, value: percentile(times, 0.95), unit: 'ms', atMost: 50 })
    }
  } finally {
    await api.disable()
  }
  return figures
}

const consensus: Part = async ({ scale }) => {
  const relays = Math.max(10, Math.round(RELAYS * scale))
  const postgres = await startPostgres({ durable: true })
  async function withReports<T>(
    monitors: number,
    size: number,
    work: (context: Context, took: number) => Promise<T>,
  ): Promise<T> {
    const database = await createDatabase(postgres.url)
    const context = await openContext(database.url)
    try {
      return await work(context, await seconds(() => load(context, monitors, size)))
    } finally {
      await context.close()
      await database.drop()
    }
  }
  // The first pass also gives standings, so the second is the one that a running bot repeats.
  const secondPass = (context: Context): Promise<number> => recompute(context).then(() => recompute(context))
  try {
    const fewerRelays = await withReports(MONITORS, Math.round(relays / 10), secondPass)
    const fewerMonitors = await withReports(MONITORS / 10, relays, secondPass)
    return await withReports(MONITORS, relays, async (context, took) => {
      const beside = await recomputeBeside(context)
      const whole = await recompute(context)
      return [
        {
          name: `store ${MONITORS} monitors by ${relays} relays`,
          value: (MONITORS * relays) / took,
          unit: 'reports/s',
        },
        ...beside,
        { name: 'cost of ten times the relays', value: whole / fewerRelays, unit: 'x', atMost: 12 },
        { name: 'cost of ten times the monitors', value: whole / fewerMonitors, unit: 'x', atMost: 12 },
        ...(await queries(context, relays)),
      ]
    })
  } finally {
    await postgres.stop()
  }
}

export default consensus
