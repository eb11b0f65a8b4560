import { unopenedFault } from '../shapes/audit-tally.js'
import type { Check } from '../shapes/check.js'
import type { Gap } from '../shapes/sync-report.js'
import { isoTime } from './output.js'

const MAX_SAID_GAPS = 5

/** The fields by which the results of jobs say that something is wrong. */
export interface AnyResult {
  complete?: boolean
  gaps?: Gap[]
  omitted?: number
  leftOut?: unknown[]
  republished?: { refused: number; stopped?: string }
  checks?: { id: string; outcome: string }[]
  relays?: { url: string; complete?: boolean; reason?: string; refused?: number; unsent?: number }[]
}

/** A line for each part of what was asked for that is missing. */
export function gapsIn({ complete, gaps = [], relays = [] }: AnyResult): string[] {
  if (complete !== false) return []
  const lines = [
    ...gaps.map(({ since, until, reason }) => `gap from ${isoTime(since)} to ${isoTime(until)}: ${reason}`),
    ...relays.flatMap(({ url, complete, reason }) => (complete === false ? `gap at ${url}: ${reason}` : [])),
  ]
  const more = lines.length - MAX_SAID_GAPS
  return more > 1 ? [...lines.slice(0, MAX_SAID_GAPS), `and ${more} more gaps`] : lines
}

export function offlineFault(checks: Pick<Check, 'url' | 'online'>[]): string | undefined {
  const down = checks.filter(({ online }) => !online).map(({ url }) => url)
  return down.length > 0 ? `not seen online: ${down.join(' ')}` : undefined
}

/** What `--strict` holds against the result of a job. A list of relays that a search found is no fault of theirs. */
export function faultIn(job: string, outcome: AnyResult): string | undefined {
  const { complete, omitted, leftOut, republished, checks = [], relays = [] } = outcome
  const failed = checks.filter((check) => check.outcome === 'fail').map(({ id }) => id)
  const isAllTaken = !republished?.refused && !republished?.stopped && relays.every((to) => !to.refused && !to.unsent)
  const faults = [
    job === 'check-relay' && offlineFault(relays as unknown as Check[]),
    complete === false && 'the result is not complete',
    failed.length > 0 && `failed: ${failed.join(' ')}`,
    unopenedFault(checks),
    (omitted || leftOut?.length) && 'some of the relays were left out',
    !isAllTaken && 'not every event was accepted',
  ]
  return faults.filter(Boolean).join('; ') || undefined
}
