import type { JobName, JobResult } from '../client/index.js'
import { utcDay } from '../runtime/wording.js'
import { wordFacts } from '../shapes/relay-fact-words.js'
import { softwareName } from '../shapes/software.js'
import { printAudit } from './audit.js'
import { backupText, planText, restoreText } from './backup-views.js'
import { printChecks } from './check.js'
import { type Cell, isoTime, printTable } from './output.js'
import { printComponents } from './status.js'

type Row = Record<string, unknown>

const TIME_FIELDS = new Set(['checkedAt', 'lastSeen', 'since', 'until'])
const SHOWN_CHECKS = 10

const isRow = (value: unknown): value is Row => typeof value === 'object' && value !== null && !Array.isArray(value)
const percent = (share: number | null): Cell => (share === null ? null : `${Number((100 * share).toFixed(1))}%`)

function cell(name: string, value: unknown): Cell {
  if (TIME_FIELDS.has(name) && typeof value === 'number') return value > 0 ? isoTime(value) : value
  if (Array.isArray(value))
    return value.map((item) => String(cell('', item))).join(isRow(value[0]) ? '; ' : ' ') || null
  if (isRow(value))
    return (
      fields(value)
        .map(([key, text]) => `${key} ${text ?? '-'}`)
        .join(', ') || null
    )
  return value as Cell
}

const fields = (row: Row): Cell[][] =>
  Object.entries(row).flatMap(([name, value]) => (value === undefined ? [] : [[name, cell(name, value)]]))

/** With its heading, and an empty line after it. Nothing for no rows. */
function printList(heading: string[], rows: Cell[][]): void {
  if (rows.length === 0) return
  printTable([heading, ...rows])
  process.stdout.write('\n')
}

/** Each prints the lists of a job's result, and gives what is left to be shown as names and values. */
const VIEWS: { [Name in JobName]?: (result: JobResult<Name>) => Row } = {
  'check-relay'({ relays, ...rest }) {
    printChecks(relays)
    process.stdout.write('\n')
    return rest
  },

  'audit-relay'(audit) {
    printAudit(audit)
    process.stdout.write('\n')
    return {}
  },

  'sync-range'({ gaps, restore, ...rest }) {
    if (restore) process.stdout.write(`${restoreText(restore)}\n`)
    printList(
      ['gap from', 'to', 'reason'],
      gaps.map(({ since, until, reason }) => [isoTime(since), isoTime(until), reason]),
    )
    return rest
  },

  'list-monitors'({ monitors, analytics, ...rest }) {
    if (monitors.length === 1) return { ...monitors[0], ...analytics[0], ...rest }
    printList(
      ['monitor', 'relays', 'coverage', 'consistency', 'timeliness', 'reliability', 'standing'],
      analytics.map(({ pubkey, relayCount, coverage, consistency, timeliness, reliability, standing }) => [
        pubkey.slice(0, 8),
        relayCount,
        ...[coverage, consistency, timeliness, reliability].map(percent),
        standing,
      ]),
    )
    return { ...rest, keys: monitors.length > 0 ? 'shortened; --json has them whole' : undefined }
  },

  'find-relays'({ relays, ...rest }) {
    printList(
      ['relay', 'online', 'open ms', 'monitors', 'country', 'software'],
      relays.map(({ url, online, rtt, monitors, country, software }) => [
        url,
        online,
        rtt.open,
        monitors,
        country,
        softwareName(software),
      ]),
    )
    return rest
  },

  'relay-report'({ relay: { support: _, ...state }, uptime, history, facts, ...rest }) {
    printList(
      ['measured', 'sample', 'as of'],
      // A provider of an earlier release gives none.
      (facts ? wordFacts(facts) : []).map((fact) => [
        `${fact.figure} ${fact.meaning}`,
        fact.sample,
        utcDay(fact.measuredAt),
      ]),
    )
    printList(
      ['our latest checks', 'online', 'open ms', 'read ms', 'write ms'],
      history
        .slice(-SHOWN_CHECKS)
        .map(({ checkedAt, online, rtt }) => [isoTime(checkedAt), online, rtt.open, rtt.read, rtt.write]),
    )
    return { ...state, uptime: percent(uptime), ...rest }
  },

  locate({ relays, event, ...rest }) {
    printList(
      ['relay', 'events', 'last seen'],
      relays.map(({ url, events, lastSeen }) => [url, events, isoTime(lastSeen)]),
    )
    return { relays: relays.length, ...rest, ...(event !== undefined && { event: event && '--json prints it' }) }
  },

  backup(result) {
    process.stdout.write(`${backupText(result)}\n`)
    return { 'standing until': result.standingUntil && isoTime(result.standingUntil) }
  },

  restore({ relays, withheld, plan, ...rest }) {
    if (plan) process.stdout.write(`${planText(plan)}\n`)
    process.stdout.write(`${restoreText({ relays, withheld })}\n`)
    return rest
  },

  recover({ versions, event, part, text, ...rest }) {
    printList(
      ['date', 'entries', 'private bytes', 'added', 'removed', 'id'],
      versions.map(({ createdAt, entries, privateBytes = 0, added, removed, id }) => [
        isoTime(createdAt),
        entries,
        privateBytes,
        added,
        removed,
        id,
      ]),
    )
    const next = versions.length > 0 && '--param id=ID --json hands one back, for you to sign anew'
    return {
      versions: versions.length,
      ...rest,
      next: event || part || text ? '--json prints the event' : next || undefined,
    }
  },

  'plan-relays'({ relays, uncovered, ...rest }) {
    printList(
      ['relay', 'people'],
      relays.map(({ url, authors }) => [url, authors.length]),
    )
    return { uncovered: uncovered.length, ...rest, keys: '--json has them' }
  },

  admin({ components, policy, ...rest }) {
    printComponents(components)
    process.stdout.write('\n')
    return { ...rest, ...policy }
  },
}

/** A job's result for a person. `job` is the request's id, which a later job can build on. */
export function printResult<Name extends JobName>(name: Name, result: JobResult<Name>, job: string): void {
  const view = VIEWS[name] as ((result: JobResult<Name>) => Row) | undefined
  printTable(fields({ ...(view?.(result) ?? (result as Row)), job }))
}
