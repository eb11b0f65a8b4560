import { cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { ensureBuilt } from '../../bin/build.js'
import { printTable } from '../../src/cli/output.js'
import type { Figure, Part } from './measure.js'

const PARTS = [
  'archive',
  'link',
  'relay',
  'filters',
  'search',
  'search-sync',
  'million',
  'sweep',
  'consensus',
  'jobs',
  'plan',
  'life',
]
/** These run only when they are named: one takes long, and the others are the stages of `life`. */
const BY_NAME = ['ten-million', 'life/live', 'life/day', 'life/months']

function row({ name, value, unit, atLeast, atMost }: Figure): string[] {
  const shown = `${Number(value.toPrecision(3)).toLocaleString('en')} ${unit}`
  if (atLeast !== undefined) return [name, shown, `at least ${atLeast}`, value >= atLeast ? 'met' : 'MISSED']
  if (atMost !== undefined) return [name, shown, `at most ${atMost}`, value <= atMost ? 'met' : 'MISSED']
  return [name, shown, '', '']
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { scale: { type: 'string', default: '1' } },
})
if (positionals.some((name) => ![...PARTS, ...BY_NAME].includes(name))) {
  console.error(`usage: npm run bench -- [--scale 0.1] [${[...PARTS, ...BY_NAME].join(' ')}]`)
  process.exit(2)
}

await ensureBuilt()
console.log(`${cpus().length} x ${cpus()[0]?.model}, Node ${process.versions.node}, scale ${values.scale}`)
for (const name of positionals.length > 0 ? positionals : PARTS) {
  console.log(`\n${name}`)
  const part: Part = (await import(`./${name}.js`)).default
  printTable((await part({ scale: Number(values.scale) })).map(row))
}
process.exit()
