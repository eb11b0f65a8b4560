import { mkdtempSync, writeFileSync } from 'node:fs'
import { cpus, loadavg, tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { ensureBuilt } from '../../bin/build.js'
import { printTable } from '../../src/cli/output.js'
import { freePort } from '../../src/store/embedded/port.js'
import { Chance } from './chance.js'
import { type Plan, Run } from './run.js'
import { HEAP_CAP_MB, Site } from './site.js'
import { World } from './world.js'

const USAGE = 'usage: npm run soak -- [--seed 1] [--minutes 20] [--kills 50]'

function readPlan(): Plan {
  const option = (fallback: string): { type: 'string'; default: string } => ({ type: 'string', default: fallback })
  try {
    const { values } = parseArgs({ options: { seed: option('1'), minutes: option('20'), kills: option('50') } })
    const plan = { seed: values.seed, minutes: Number(values.minutes), kills: Number(values.kills) }
    if (!(plan.minutes > 0 && plan.minutes <= 1440)) throw new Error('--minutes: write a number above 0, up to 1440')
    if (!Number.isInteger(plan.kills) || plan.kills < 0) throw new Error('--kills: write a whole number')
    if (process.platform !== 'linux') throw new Error('the soak reads /proc, and so needs Linux')
    return plan
  } catch (error) {
    console.error(`${(error as Error).message}\n${USAGE}`)
    process.exit(2)
  }
}

function keepRecords(site: Site, run: Run): string {
  const folder = mkdtempSync(join(tmpdir(), 'relaysonde-soak-'))
  const save = (name: string, rows: object[]): void =>
    writeFileSync(join(folder, name), rows.map((row) => `${JSON.stringify(row)}\n`).join(''))
  save('samples.jsonl', run.samples)
  save(
    'log.jsonl',
    site.bots.flatMap((bot) => bot.logs),
  )
  return folder
}

const plan = readPlan()
await ensureBuilt()
const machine = `${cpus().length} x ${cpus()[0]?.model}, Node ${process.versions.node}`
console.log(
  `seed ${plan.seed}, ${plan.minutes} minutes, ${plan.kills} kills, heap capped at ${HEAP_CAP_MB} MB; ${machine}`,
)

const world = new World(new Chance(`${plan.seed} world`))
await world.start()
const site = new Site(world, await freePort())
const run = new Run(plan, site, world)
const interrupted = new Promise<never>((_, reject) => {
  for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => reject(new Error('interrupted')))
  process.on('uncaughtException', reject)
})

let hasPassed = false
try {
  const report = await Promise.race([run.report(), interrupted])
  for (const [heading, findings] of Object.entries(report)) {
    console.log(`\n${heading}`)
    printTable(
      findings.map(({ what, seen, holds }) => [holds === undefined ? 'skipped' : holds ? 'ok' : 'FAILED', what, seen]),
    )
  }
  hasPassed = Object.values(report).every((findings) => findings.every(({ holds }) => holds !== false))
} catch (error) {
  console.error(error)
} finally {
  await site.remove()
}
console.log(`\nLoad average ${loadavg()[2].toFixed(1)}. The log and the samples are in ${keepRecords(site, run)}`)
console.log(hasPassed ? 'The soak passed.' : 'The soak FAILED.')
process.exit(hasPassed ? 0 : 1)
