import { fork } from 'node:child_process'
import { hash } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { installation } from '../../test/support/bot.js'
import { createDatabase, startPostgres } from '../../test/support/postgres.js'
import { type Figure, type Part, percentile, residentMb, seconds } from './measure.js'
import type { KnownRelay, Network, Step } from './sweep-relays.js'
import { isTrial } from './trial.js'

const SIZES = { total: 8865, live: 2000, hanging: 2000 }

interface Row {
  url: string
  online: boolean | null
  readable: boolean | null
  writable: boolean | null
  has_document: boolean
  rtt_open: number
  rtt_read: number
  rtt_write: number
}

function judge(relays: KnownRelay[], rows: Row[]): Figure[] {
  const found = new Map(rows.map((row) => [row.url, row]))
  const isRight = ({ url, delay }: KnownRelay): boolean => {
    const row = found.get(url)
    return delay ? Boolean(row?.online && row.readable && row.writable && row.has_document) : row?.online === false
  }
  const error = (step: Step, among: KnownRelay[], name = ''): Figure => {
    const errors = among.flatMap(({ url, delay }) =>
      delay ? Math.abs((found.get(url)?.[`rtt_${step}`] ?? Infinity) - (delay[step] ?? 0)) : [],
    )
    return { name: `${step} round trip off by, p95${name}`, value: percentile(errors, 0.95), unit: 'ms' }
  }
  const secure = relays.filter(({ url }) => url.startsWith('wss:'))
  const roundTrips = [
    ...(['open', 'read', 'write'] as const).map((step) => ({ ...error(step, relays), atMost: 10 })),
    error(
      'open',
      relays.filter((relay) => !secure.includes(relay)),
      ', without TLS',
    ),
    error('open', secure, ', TLS only (the handshake counts as error)'),
  ]
  const wrong = relays.filter((relay) => !isRight(relay)).length
  return [{ name: 'wrong or missing verdicts', value: wrong, unit: 'relays', atMost: 0 }, ...roundTrips]
}

/** `relaysonde run monitor`, with the default limits and time-outs, from its start to its exit. */
const sweep: Part = async ({ scale }) => {
  const sizes = [SIZES.total, SIZES.live, SIZES.hanging].map((size) => Math.round(size * scale))
  const farm = fork(new URL('sweep-relays.ts', import.meta.url), sizes.map(String))
  const postgres = await startPostgres()
  const site = installation({}, { NODE_EXTRA_CA_CERTS: 'authority.pem' })
  try {
    const [{ relays, dnsServer, authority }] = (await once(farm, 'message')) as [Network]
    const { url, sql, drop } = await createDatabase(postgres.url)
    const mixed = relays.map(({ url }) => ({ url, place: hash('sha1', url.replace(/:\d+/, '')) }))
    mixed.sort((a, b) => (a.place < b.place ? -1 : 1))
    writeFileSync(join(site.path, 'relays.txt'), mixed.map(({ url }) => url).join('\n'))
    writeFileSync(join(site.path, 'authority.pem'), authority)
    site.configure({
      database: { url },
      network: { dns_servers: [dnsServer] },
      seed: { enabled: true, file_path: 'relays.txt' },
      ...(isTrial(scale) && { monitor: { timeouts: { clearnet: 2 } } }),
    })

    let memory = 0
    const took = await seconds(async () => {
      const child = site.launch(['run', 'monitor'])
      const watch = setInterval(() => {
        memory = residentMb(child.pid as number) || memory
      }, 250)
      child.stdout.resume()
      const [errors, [code]] = await Promise.all([
        text(child.stderr),
        once(child, 'exit').finally(() => clearInterval(watch)),
      ])
      if (code !== 0) throw new Error(`run monitor ended with code ${code}: ${errors}`)
    })
    const rows = await sql<Row[]>`select *, nip11 is not null as has_document from relay_metadata_latest`
    const [{ reports }] = await sql`select count(*) as reports from own_events where kind = 30166`
    await drop()
    farm.send('report')
    const [checked] = (await once(farm, 'message')) as [Network]
    return [
      { name: `sweep of ${relays.length} relays`, value: took, unit: 's', atMost: 90 },
      ...judge(checked.relays, rows),
      { name: 'kind 30166 signed and stored', value: reports, unit: 'events', atLeast: sizes[1] },
      { name: 'peak resident memory', value: memory, unit: 'MB', atMost: 500 },
    ]
  } finally {
    farm.kill()
    await site.remove()
    await postgres.stop()
  }
}

export default sweep
