import { cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { ensureBuilt } from '../../bin/build.js'
import { printTable } from '../../src/cli/output.js'
import type { Figure, Part } from './measure.js'
import { TRIAL_SCALE } from './trial.js'

const PARTS = [
  'archive',
  'versus',
  'insert',
  'rank',
  'tiers',
  'link',
  'relay',
  'filters',
  'search',
  'search-sync',
  'dataset',
  'feeds',
  'million',
  'sweep',
  'consensus',
  'jobs',
  'plan',
  'standing',
  'life',
]
/** These run only when they are named: two take long, and the others are the stages of `life`. */
const BY_NAME = ['ten-million', 'erasure', 'life/live', 'life/day', 'life/months']

function row({ name, value, unit, atLeast, atMost }: Figure): string[] {
  const shown = `${Number(value.toPrecision(3)).toLocaleString('en')} ${unit}`
  if (atLeast !== undefined) return [name, shown, `at least ${atLeast}`, value >= atLeast ? 'met' : 'MISSED']
  if (atMost !== undefined) return [name, shown, `at most ${atMost}`, value <= atMost ? 'met' : 'MISSED']
  return [name, shown, '', '']
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { scale: { type: 'string', default: '1' }, trial: { type: 'boolean' } },
})
if (positionals.some((name) => ![...PARTS, ...BY_NAME].includes(name))) {
  console.error(`usage: npm run bench -- [--scale 0.1 | --trial] [${[...PARTS, ...BY_NAME].join(' ')}]`)
  process.exit(2)
}

const scale = values.trial ? TRIAL_SCALE : Number(values.scale)
const unnamed = values.trial ? [...PARTS, ...BY_NAME].filter((name) => name !== 'life') : PARTS

await ensureBuilt()
console.log(`${cpus().length} x ${cpus()[0]?.model}, Node ${process.versions.node}, scale ${scale}`)
for (const name of positionals.length > 0 ? positionals : unnamed) {
  console.log(`\n${name}`)
  const part: Part = (await import(`./${name}.js`)).default
  const figures = await part({ scale })
  if (!figures.some(({ value }) => Number.isFinite(value))) throw new Error(`${name} measured nothing`)
  if (values.trial) console.log(`ran, and gave ${figures.length} figures`)
  else printTable(figures.map(row))
}
process.exit()
