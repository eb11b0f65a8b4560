import { percentile } from '../bench/measure.js'
import { type AgedTable, KEEP_SECONDS, PRUNED_EVERY } from './ageing.js'
import type { Finding } from './audit.js'
import type { Sample } from './samples.js'

/** In less than this, warming up cannot be told from a leak. */
const SHORTEST_SECONDS = 360
const GROWTH = 1.1
/** For a pass of pruning that meets a fault, and is tried again. */
const PRUNING_SLACK_SECONDS = 60

interface Series {
  name: string
  value(sample: Sample): number
  /** Growth that is noise, whatever the level. */
  slack: number
}

/** The lower quartile of each third: bursts and garbage come and go above it, while a leak raises it. */
function levels(samples: Sample[], { value }: Series): number[] {
  const third = (index: number): Sample[] =>
    samples.slice(Math.floor((index * samples.length) / 3), Math.floor(((index + 1) * samples.length) / 3))
  return [0, 1, 2].map((index) => percentile(third(index).map(value), 0.25))
}

function judge(samples: Sample[], series: Series): Finding & { isFlat: boolean } {
  const [first, middle, last] = levels(samples, series)
  const isLong = (samples.at(-1)?.at ?? 0) - (samples[0]?.at ?? 0) >= SHORTEST_SECONDS
  const peak = Math.max(...samples.map(series.value))
  return {
    what: series.name,
    seen: `${[first, middle, last].map(Math.round).join(', ')}; peak ${Math.round(peak)}`,
    // The first third is for warming up.
    holds: isLong ? last <= middle * GROWTH + series.slack : undefined,
    isFlat: Math.max(first, middle, last) - Math.min(first, middle, last) <= 2,
  }
}

/** Whether every row that was dated back has gone within one pass, which bounds the table at its rate times that wait. */
function judgePruning(samples: Sample[], table: AgedTable): Finding {
  const wait = PRUNED_EVERY[table] + PRUNING_SLACK_SECONDS
  const late = samples.flatMap(({ at, datedBack, overdue }) => {
    const earlier = samples.findLast((sample) => sample.at <= at - wait)?.datedBack[table]
    // A statement's count is lost when the connection is cut after its commit, so a few more may be there.
    return earlier ? [overdue[table] > (datedBack[table] - earlier) * GROWTH + 10] : []
  })
  const { datedBack, overdue } = samples.at(-1) as Sample
  const peak = Math.max(...samples.map(({ rows }) => rows[table]))
  return {
    what: `${table}: rows dated back after ${KEEP_SECONDS} s go within ${wait} s`,
    seen: `${datedBack[table]} dated back, ${overdue[table]} of them left; at most ${peak} rows`,
    holds: late.length > 0 ? !late.includes(true) : undefined,
  }
}

function seriesOf({ process, rows }: Sample): { ofProcess: Series[]; ofTables: Series[] } {
  const ofProcess = Object.keys(process).map((name) => ({
    name,
    value: (sample: Sample) => sample.process[name as keyof Sample['process']],
    slack: name === 'threads' ? 2 : 5,
  }))
  const ofTables = Object.keys(rows)
    .filter((name) => !(name in PRUNED_EVERY))
    .map((name) => ({ name: `rows in ${name}`, value: (sample: Sample) => sample.rows[name], slack: 20 }))
  return {
    ofProcess: [
      ...ofProcess,
      { name: 'database connections', value: ({ connections }) => connections, slack: 5 },
      { name: 'MB in all tables but the archive', value: ({ tablesMb }) => tablesMb, slack: 2 },
    ],
    ofTables,
  }
}

/** `calmFrom` is when the first process was last killed: one that is restarted often can hide any leak. */
export function judgeLevelling(samples: Sample[], calmFrom: number): Record<string, Finding[]> {
  const calm = samples.filter(({ at }) => at >= calmFrom)
  if (calm.length < 3) return { Levels: [{ what: 'samples were taken', seen: `${calm.length}`, holds: false }] }
  const { ofProcess, ofTables } = seriesOf(calm[0])
  const tables = (stretch: Sample[]): Finding[] => {
    const findings = ofTables.map((series) => judge(stretch, series))
    const flat = findings.filter(({ isFlat }) => isFlat)
    const rest = { what: `rows in ${flat.length} other tables`, seen: 'each within 2 rows', holds: flat[0]?.holds }
    return [...findings.filter(({ isFlat }) => !isFlat), rest]
  }
  return {
    'Levels in each third of the stretch without kills': [
      ...ofProcess.map((series) => judge(calm, series)),
      ...tables(calm),
    ],
    'Levels in each third of the whole run': tables(samples),
    'Tables that are pruned by age': (Object.keys(PRUNED_EVERY) as AgedTable[]).map((table) =>
      judgePruning(samples, table),
    ),
  }
}
