import { hash } from 'node:crypto'
import type { NostrEvent } from 'nostr-tools/core'
import type { Sql } from '../../src/store/database.js'
import { idsOf, isGenuine } from '../../test/support/events.js'
import { MAX_SIZE } from './ballast.js'
import type { Customers, Order } from './customers.js'
import type { Sample } from './samples.js'
import type { Site } from './site.js'
import type { Source } from './source.js'
import type { World } from './world.js'

/** One line of the report. `holds` is undefined for what could not be judged. */
export interface Finding {
  what: string
  seen: string
  holds: boolean | undefined
}

/** It holds if there was something to look at, and nothing is wrong. */
export function finding(what: string, count: number, unit: string, wrong: string[]): Finding {
  const seen = `${count} ${unit}${wrong.length > 0 ? `; ${wrong.length} wrong, such as ${wrong[0]}` : ''}`
  return { what, seen, holds: count > 0 && wrong.length === 0 }
}

function eventsIn({ source, since, until, kinds }: NonNullable<Order['range']>): NostrEvent[] {
  return source.genuine.filter(
    ({ created_at, kind }) => created_at >= since && created_at <= until && (kinds?.includes(kind) ?? true),
  )
}

export function auditAnswers(customers: Customers, stored: Map<string, string | null>): Finding[] {
  const orders = [...customers.orders.values()].filter(
    ({ isAccepted, request, answers }) => isAccepted || stored.has(request.id) || answers.size > 0,
  )
  const wrong = orders.flatMap(({ request: { id }, answers }) => {
    const [answer] = answers.values()
    if (answers.size !== 1) return `${id}, which has ${answers.size}`
    if (!customers.isServed(id)) return `${id}, whose answer missed a home relay`
    return isGenuine(answer.event) && stored.get(id) === answer.event.id ? [] : `${id}, whose row holds another answer`
  })
  const answered = orders.flatMap(({ answers, range }) => [...answers.values()].map(({ event }) => ({ event, range })))
  const errors = answered.flatMap(({ event }) =>
    event.kind === 7000 ? `"${event.tags.find(([name]) => name === 'status')?.[2]}"` : [],
  )
  const complete = answered.flatMap(({ event, range }) => {
    const result = range && event.kind !== 7000 ? JSON.parse(event.content) : undefined
    return range && result?.complete
      ? { event, isTrue: result.digest === hash('sha256', idsOf(eventsIn(range)).join('')) }
      : []
  })
  const untrue = complete.filter(({ isTrue }) => !isTrue).map(({ event }) => event.content)
  return [
    finding('every accepted job has exactly one final answer', orders.length, 'jobs', wrong),
    finding('no fault turned a job into an error', answered.length, 'answers', errors),
    finding('every sync that says "complete" has the true digest', complete.length, 'syncs', untrue),
  ]
}

/** The ranges marked covered, and those of them from which the archive lacks an event. */
export async function auditCoverage(sql: Sql, sources: Source[]): Promise<{ ranges: number; holes: string[] }> {
  // In one statement, so that nothing is dropped between the two.
  const [{ ranges, ids }] = await sql<
    [{ ranges: { url: string; kinds: number[] | null; since: number; until: number }[]; ids: string[] }]
  >`
    select array(select encode(id, 'hex') from events) as ids, (
      select coalesce(json_agg(covered), '[]') from (
        select url, filter -> 'kinds' as kinds, lower(span) as since, upper(span) - 1 as until
        from sync_coverage join archive_relays on id = relay_id, unnest(covered) span) covered) as ranges`
  const held = new Set(ids)
  const holes = ranges.flatMap(({ url, kinds, since, until }) => {
    const source = sources.find(({ relay }) => relay.port === Number(new URL(url).port))
    const missing =
      source && eventsIn({ source, since, until, kinds: kinds ?? undefined }).find(({ id }) => !held.has(id))
    return missing ? `${url} from ${since} to ${until}, without ${missing.id}` : []
  })
  return { ranges: ranges.length, holes }
}

export async function auditEvents(sql: Sql): Promise<Finding> {
  const events = await sql<NostrEvent[]>`
    select encode(id, 'hex') as id, encode(pubkey, 'hex') as pubkey, encode(sig, 'hex') as sig,
      created_at::float, kind, tags, content from events`
  const own = await sql`select json from own_events`
  const all = [...events, ...own.map(({ json }) => JSON.parse(json))]
  return finding('every stored event verifies', all.length, 'events', idsOf(all.filter((event) => !isGenuine(event))))
}

/** Without this, the audit of coverage could pass on an archive that never dropped anything. */
export async function auditRolling(site: Site, samples: Sample[]): Promise<Finding[]> {
  const [{ removed, horizon }] = await site.sql`
    select (select sum(removed)::float from archive_growth) as removed, horizon::float from archive_state`
  const peak = Math.max(...samples.map(({ databaseBytes }) => databaseBytes)) / MAX_SIZE
  return [
    finding('the full archive rolled', removed, 'events dropped', horizon === null ? ['no horizon'] : []),
    { what: 'the database stayed within 105% of max_size', seen: `${Math.round(100 * peak)}%`, holds: peak <= 1.05 },
  ]
}

export function auditOverlaps({ watches }: World): Finding {
  const reads = watches.reduce((sum, watch) => sum + watch.reads, 0)
  const wrong = watches.flatMap(({ overlaps }, index) => (overlaps > 0 ? `${overlaps} on relay ${index}` : []))
  return finding('no relay is checked or synced twice at once', reads, 'reads', wrong)
}

/** Call it once all processes have ended. */
export async function auditOutput(site: Site, pages: string[]): Promise<Finding[]> {
  const { bots, secrets } = site
  const logs = bots.flatMap((bot) => bot.logs.map((line) => JSON.stringify(line)))
  const stderr = (await Promise.all(bots.map((bot) => bot.stderr))).filter(Boolean)
  const texts = [...logs, ...stderr, ...pages]
  const leaks = texts.filter((text) => secrets.some((secret) => text.includes(secret)))
  const unhandled = [...logs.filter((line) => line.includes('went unhandled')), ...stderr]
  return [
    finding('no process ended by itself', bots.length, 'processes', site.crashes),
    finding('no error went unhandled', logs.length, 'log lines', unhandled),
    finding(
      'no fault was taken for a bug',
      logs.length,
      'log lines',
      logs.filter((line) => line.startsWith('{"level":50')),
    ),
    finding('no secret is in a log or on a route', texts.length, 'lines and pages', leaks),
  ]
}
