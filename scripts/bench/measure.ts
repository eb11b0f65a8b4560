import { readFileSync } from 'node:fs'

/** One line of a benchmark's report. A part is a module whose default export resolves to its figures. */
export interface Figure {
  name: string
  value: number
  unit: string
  atLeast?: number
  atMost?: number
}

/** `scale` is 1 for the real sizes; a smaller one is for trying a benchmark out. */
export type Part = (options: { scale: number }) => Promise<Figure[]>

export function percentile(values: number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b)
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * share))] ?? Number.NaN
}

/** Unix milliseconds that agree between processes, whatever is done to `Date.now`. */
export const instant = (): number => performance.timeOrigin + performance.now()

export async function seconds(work: () => Promise<unknown>): Promise<number> {
  const started = performance.now()
  await work()
  return (performance.now() - started) / 1000
}

/** A running process's resident memory in MB, now (`VmRSS`), at its highest (`VmHWM`) or unshared. Linux only. */
export function residentMb(pid: number, field: 'VmRSS' | 'VmHWM' | 'RssAnon' = 'VmHWM'): number {
  const [, kilobytes] = new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8')) ?? []
  return (Number(kilobytes) * 1024) / 1e6
}

/** The median of several rounds, and their range. None if there were no rounds. */
export function spread(name: string, values: number[], unit: string, atLeast?: number): Figure[] {
  if (values.length === 0) return []
  return [
    { name: `${name}, median of ${values.length}`, value: percentile(values, 0.5), unit, atLeast },
    { name: `${name}, least`, value: Math.min(...values), unit },
    { name: `${name}, most`, value: Math.max(...values), unit },
  ]
}
