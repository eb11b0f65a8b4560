/** Enough to span half a day of hourly reports. */
const TIMES_KEPT = 12
/** A sweep takes time, so a report may come this many periods after the last. */
const LEEWAY = 1.25

/** A time in which we were not listening. Relays keep only the newest report, so those sent then are lost to us. */
export interface Absence {
  since: number
  until: number
}

/** `times` with one more, in whatever order they come. Each half period keeps its newest, so a burst counts once. */
export function withTime(times: number[], time: number, period: number): number[] {
  const slot = (at: number): number => Math.floor((2 * at) / period)
  return [...times, time]
    .sort((a, b) => a - b)
    .filter((at, index, all) => slot(at) !== slot(all[index + 1] ?? Number.NEGATIVE_INFINITY))
    .slice(-TIMES_KEPT)
}

/**
 * The share of the time in which a monitor's report on one relay was not overdue. Only a following report earns
 * credit, so a single burst is first unknown and then late.
 */
export function punctuality(times: number[], period: number, absences: Absence[], now: number): number | undefined {
  const allowed = LEEWAY * period
  let onTime = 0
  let total = 0
  for (const [index, from] of times.entries()) {
    const next = times[index + 1]
    if (next === undefined) total += Math.max(0, now - from - allowed)
    else if (!absences.some(({ since, until }) => since < next && from < until)) {
      onTime += Math.min(next - from, allowed)
      total += next - from
    }
  }
  return total >= period / 2 ? onTime / total : undefined
}
