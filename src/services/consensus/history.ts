import type { RelayReport } from '../../shapes/relay-state.js'
import type { CheckHistory } from '../../store/relays/checks.js'
import { rounded } from './ballot.js'

/** Enough for a plot, and small enough for an encrypted result. */
const MAX_POINTS = 200

type Entry = CheckHistory['history'][number]
type Point = RelayReport['history'][number]

function mean(entries: Entry[], read: (entry: Entry) => number | boolean | null): number | null {
  const known = entries.filter((entry) => read(entry) !== null)
  const checks = known.reduce((sum, entry) => sum + entry.checks, 0)
  return checks === 0 ? null : known.reduce((sum, entry) => sum + Number(read(entry)) * entry.checks, 0) / checks
}

function merge(entries: Entry[]): Point {
  const last = entries.at(-1) as Entry
  const uptime = mean(entries, ({ online }) => online)
  const trip = (check: keyof Point['rtt']): number | null => {
    const ms = mean(entries, ({ rtt }) => rtt[check])
    return ms === null ? null : Math.round(ms)
  }
  return {
    checkedAt: last.checkedAt,
    online: last.online,
    rtt: { open: trip('open'), read: trip('read'), write: trip('write') },
    checks: entries.reduce((sum, { checks }) => sum + checks, 0),
    uptime: uptime === null ? null : rounded(uptime),
  }
}

/** Merges neighbours where there are too many. A point has the time and verdict of its last check. */
export function historyPoints(entries: Entry[]): Point[] {
  const count = Math.min(entries.length, MAX_POINTS)
  const edge = (index: number): number => Math.floor((index * entries.length) / count)
  return Array.from({ length: count }, (_, index) => merge(entries.slice(edge(index), edge(index + 1))))
}
