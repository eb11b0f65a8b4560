// The soak's second part: the real command under each flood, and then under all at once.
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { Readable } from 'node:stream'
import { nprofileEncode } from 'nostr-tools/nip19'
import { pause } from '../../../src/runtime/clock.js'
import { count, sizeText } from '../../../src/runtime/wording.js'
import { LIMITS } from '../../../src/services/relay/limits.js'
import { POSTAGE } from '../../../src/shares/postage.js'
import { makeRequest } from '../../../test/support/customer.js'
import { makeEvents, makeKey } from '../../../test/support/events.js'
import { startRelay } from '../../../test/support/relay.js'
import { percentile } from '../../bench/measure.js'
import type { Finding } from '../audit.js'
import { type Facts, FLOODS, type FloodName } from './floods.js'
import { buildStage, HEAP_CAP_MB, type Scene, type Stage } from './stage.js'
import { askJob, inviteVisitors, openLine, type Timed, type Visitors } from './visitors.js'

const ARCHIVED = 100_000
const ROUNDS = { warmUp: 3, idle: 7, flooded: 9 }
const TRIAL_ROUNDS = { warmUp: 1, idle: 1, flooded: 3 }
const ROUND_PAUSE_MS = 500
const SLOWER_AT_MOST = 3
/** As the manual states them. */
const BOUNDS = { messageMs: 60_000, readMs: 10_000 }

const EACH = Object.keys(FLOODS) as FloodName[]
export const SCENES = [...EACH, 'all', 'large-backup']
/** In these the archive is all but full, so that any room which a job takes would cost it events. */
const TIGHT = ['chunks', 'all']

const duration = (ms: number): string => (ms < 1000 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(1)} s`)
const median = (all: Timed[]): number =>
  percentile(
    all.map(({ ms }) => ms),
    0.5,
  )

async function rounds(
  visitors: Visitors,
  times: number,
  pauseMs: number,
): Promise<Record<'check' | 'backup', Timed[]>> {
  const timed = { check: [] as Timed[], backup: [] as Timed[] }
  for (let round = 0; round < times; round++, await pause(pauseMs)) {
    timed.check.push(await visitors.check())
    timed.backup.push(await visitors.backup())
  }
  return timed
}

/** The times of a trial at a small scale are shown, and not judged. */
function slowdown(job: string, idle: Timed[], flooded: Timed[], isTrial: boolean): Finding {
  const failed = [...idle, ...flooded].find(({ got }) => got !== 'result')
  const ratio = median(flooded) / median(idle)
  const worst = duration(Math.max(...flooded.map(({ ms }) => ms)))
  return {
    what: `a returning customer's ${job} takes at most ${SLOWER_AT_MOST}x as long`,
    seen:
      failed?.got ??
      `${ratio.toFixed(1)}x: ${duration(median(flooded))} against ${duration(median(idle))}; worst ${worst}`,
    holds: failed ? false : isTrial ? undefined : ratio <= SLOWER_AT_MOST,
  }
}

function served(what: string, all: Timed[], withinMs: number): Finding {
  const failed = all.find(({ got }) => got !== 'result')
  return {
    what: `${what} within ${duration(withinMs)}`,
    seen: failed?.got ?? all.map(({ ms }) => duration(ms)).join(', '),
    holds: !failed && all.every(({ ms }) => ms <= withinMs),
  }
}

function toldOrServed(all: Timed[]): Finding {
  return {
    what: 'a newcomer is answered or told to wait, on either relay',
    seen: all.map(({ got, ms }) => `${got.replace('rate-limited: ', '')} (${duration(ms)})`).join('; '),
    holds: all.every(({ got }) => got === 'result' || /^rate-limited: .+; try again in \d/.test(got)),
  }
}

/** The most memory that the bot has had in use, and held for clients, until `stop`. */
function watchMemory({ bot }: Scene): { stop(): Promise<Finding> } {
  const { requestMemory, pageMemory, setMemory, unsentBytes } = LIMITS
  const stated = requestMemory.total + pageMemory.total + setMemory.total + unsentBytes.total
  const peak = { heap: 0, held: 0 }
  let isWatching = true
  const watching = (async () => {
    for (; isWatching && bot.child.exitCode === null && bot.child.signalCode === null; await pause(500)) {
      const text = await fetch(`${bot.url}/metrics`).then((response) => response.text())
      const sum = (name: string): number =>
        [...text.matchAll(new RegExp(`^${name}\\S* (\\d+)`, 'gm'))].reduce((all, [, value]) => all + Number(value), 0)
      peak.heap = Math.max(peak.heap, sum('nodejs_heap_size_used_bytes'))
      peak.held = Math.max(peak.held, sum('relaysonde_held_bytes'))
    }
  })().catch((error: Error) => error)
  return {
    async stop() {
      isWatching = false
      const failure = await watching
      return {
        what: `it lives in a heap of ${HEAP_CAP_MB} MB, and holds at most ${sizeText(stated)} for clients`,
        seen: failure?.message ?? `${sizeText(peak.heap)} of heap, garbage included; ${sizeText(peak.held)} held`,
        holds: !failure && peak.heap > 0 && peak.held <= stated && bot.child.exitCode === null && !bot.child.signalCode,
      }
    },
  }
}

/** Until the jobs that will end have ended, and their replies have left. */
async function settle({ sql }: Scene): Promise<void> {
  for (let waited = 0; waited < 20_000; waited += 250, await pause(250)) {
    const busy = await sql`
      select from jobs where name = 'backup' and finished_ms is null
      union all select from outbox where not trusted and attempts = 0`
    if (busy.length === 0) return
  }
}

async function underFloods(stage: Stage, scene: Scene, names: FloodName[], scale: number): Promise<Finding[]> {
  const { bot, home, sql } = scene
  const target = { url: bot.url, relayUrl: bot.relayUrl, pubkey: bot.pubkey, home, scale }
  const [flooder] = await scene.spawn(new URL('./flooder.ts', import.meta.url), JSON.stringify([target, names]))
  const visitors = await inviteVisitors(scene)
  const isTrial = scale < 1
  const { warmUp, idle: idleRounds, flooded: floodedRounds } = isTrial ? TRIAL_ROUNDS : ROUNDS
  await rounds(visitors, warmUp, 0)
  const idle = await rounds(visitors, idleRounds, 50)

  const memory = watchMemory(scene)
  const sent = once(flooder, 'message')
  flooder.send('start')
  await pause(50)
  const hasWraps = names.includes('junk-wraps')
  const early = hasWraps && visitors.message(BOUNDS.messageMs)
  const middle = hasWraps && pause(400).then(() => visitors.message(BOUNDS.messageMs))
  const newcomers = pause(2000).then(() => Promise.all([visitors.newcomer(), visitors.newcomerAtHome()]))
  const atHome = pause(1000).then(visitors.checkAtHome)
  const flooded = await rounds(visitors, floodedRounds, ROUND_PAUSE_MS)
  await sent
  const reads = [await visitors.page(), await visitors.count(), await visitors.set(), await visitors.rest()]
  const findings = [
    slowdown('check', idle.check, flooded.check, isTrial),
    slowdown('small backup', idle.backup, flooded.backup, isTrial),
    served('their check on the home relay is answered', [await atHome], BOUNDS.readMs),
    toldOrServed(await newcomers),
    served("another's page, COUNT, NEG-OPEN and REST are answered", reads, BOUNDS.readMs),
  ]
  if (early && middle)
    findings.push(served('messages in the burst are answered', [await early, await middle], BOUNDS.messageMs))

  await settle(scene)
  findings.push(await memory.stop())
  flooder.send('facts')
  const [{ victim }]: Facts[] = await once(flooder, 'message')
  if (victim) {
    findings.push({
      what: `the named host gets one copy, and at most ${sizeText(POSTAGE.host)}`,
      seen: `${victim.copies} of each event, ${sizeText(victim.bytes)}`,
      holds: victim.copies === 1 && victim.bytes <= POSTAGE.host,
    })
  }
  const [{ left }] = await sql`select count(*) as left from events where seq <= ${stage.events}`
  const errors = bot.logs.filter(({ level }) => level >= 50 || level === 'error')
  await visitors.leave()
  return [
    ...findings,
    {
      what: 'no archived event is dropped',
      seen: `${count(left)} of ${count(stage.events)} left`,
      holds: left === stage.events,
    },
    { what: 'no error is logged', seen: errors[0]?.msg ?? 'none', holds: errors.length === 0 },
  ]
}

async function largeBackup({ bot }: Scene, size: number): Promise<Finding[]> {
  const key = makeKey()
  const events = makeEvents(size, () => ({ key }))
  const relay = await startRelay({ host: '127.0.9.3', events, negentropy: 'real', record: false })
  const line = await openLine(bot.relayUrl)
  const request = makeRequest(5768, [['i', nprofileEncode({ pubkey: key.pubkey, relays: [relay.url] })]], key)
  const { ms, got, content } = await askJob(line.ask, request, 300_000)
  line.close()
  await relay.stop()
  const { found, complete, keptUntil, download } = JSON.parse(content ?? '{}')
  const ids = new Set<string>()
  const startedAt = performance.now()
  const body = download && (await fetch(download)).body
  if (body) for await (const text of createInterface(Readable.fromWeb(body))) ids.add(JSON.parse(text).id)
  return [
    {
      what: `a new key's backup of ${count(size)} events is whole, and is kept`,
      seen: got === 'result' ? `${count(found)} in ${duration(ms)}` : got,
      holds: found === size && complete && keptUntil > Date.now() / 1000 + 86_400,
    },
    {
      what: 'its download has them all',
      seen: `${count(ids.size)} in ${duration(performance.now() - startedAt)}`,
      holds: events.every(({ id }) => ids.has(id)),
    },
  ]
}

/** `scale` is 1 for the real sizes. `tell` gets each scene's findings as it ends. */
export async function soakInFloods(
  { scenes, scale }: { scenes: string[]; scale: number },
  interrupted: Promise<never>,
  tell: (heading: string, findings: Finding[]) => void,
): Promise<void> {
  const size = Math.ceil(ARCHIVED * scale)
  const stage = await buildStage(size)
  const play = async (name: string): Promise<void> => {
    const isTight = TIGHT.includes(name)
    const scene = await stage.open({ isTight })
    const names = name === 'all' ? EACH.filter((each) => each !== 'unread-pages-tenfold') : [name as FloodName]
    const findings = await (name === 'large-backup'
      ? largeBackup(scene, size)
      : underFloods(stage, scene, names, scale))
    await scene.end()
    tell(`Floods: ${name}${isTight ? `, with a max_size of ${sizeText(stage.tightSize)}` : ''}`, findings)
  }
  try {
    for (const name of scenes) await Promise.race([play(name), interrupted])
  } finally {
    await stage.remove()
  }
}
