// Nothing is held against a relay for one answer.
import { type Finding, isAdverse, unknown } from './findings.js'

/** How often in a row a fault has to show. */
export const TRIES = 3

export interface Repeating {
  /** Waits before a question is put again. */
  rest(): Promise<void>
  /** Set when the relay is seen to fail by chance. */
  isUnsteady: boolean
}

/** What several tries of one question show together. A failure or a warning stands only if each gave it. */
export function agreed([first, ...later]: [Finding, ...Finding[]]): Finding {
  if (!isAdverse(first)) return first
  const other = later.find(({ outcome }) => outcome !== first.outcome)
  if (!other) return { ...first, seen: `${first.seen} So it went ${later.length + 1} times in a row.` }
  return unknown(
    `${first.seen} ${other.outcome === 'pass' ? 'Asked again, it did right' : 'No second look bore that out'}.`,
  )
}

/** Runs `trial`, and again for as long as it finds the same fault. `first` is its first finding, if that is at hand. */
export async function repeated(relay: Repeating, trial: () => Promise<Finding>, first?: Finding): Promise<Finding> {
  const findings: [Finding, ...Finding[]] = [first ?? (await trial())]
  const isAlike = (): boolean => findings.every(({ outcome }) => outcome === findings[0].outcome)
  while (isAdverse(findings[0]) && isAlike() && findings.length < TRIES) {
    await relay.rest()
    findings.push(await trial())
  }
  if (!isAlike()) relay.isUnsteady = true
  return agreed(findings)
}
