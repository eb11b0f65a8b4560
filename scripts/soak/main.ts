import { mkdtempSync, writeFileSync } from 'node:fs'
import { cpus, loadavg, tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { ensureBuilt } from '../../bin/build.js'
import { printTable } from '../../src/cli/output.js'
import { freePort } from '../../src/store/embedded/port.js'
import type { Finding } from './audit.js'
import { Chance } from './chance.js'
import { SCENES, soakInFloods } from './floods/part.js'
import { type Plan, Run } from './run.js'
import { HEAP_CAP_MB, Site } from './site.js'
import { World } from './world.js'

const USAGE = `usage: npm run soak -- [--seed 1] [--minutes 20] [--kills 50] [--scale 1] [--trial] [PART...]\n\nA PART is faults, floods, or one scene of the floods: ${SCENES.join(', ')}`

const TRIAL_SCALE = 0.01

/** `scale` is for trying the floods out at a fraction of their size. */
function readPlan(): Plan & { hasFaults: boolean; scenes: string[]; scale: number } {
  const option = (fallback: string): { type: 'string'; default: string } => ({ type: 'string', default: fallback })
  try {
    const options = { seed: option('1'), minutes: option('20'), kills: option('50'), scale: option('1') }
    const { values, positionals } = parseArgs({
      options: { ...options, trial: { type: 'boolean' } },
      allowPositionals: true,
    })
    const parts = positionals.length > 0 ? positionals : ['faults', values.trial ? 'all' : 'floods']
    const unknown = parts.find((part) => !['faults', 'floods', ...SCENES].includes(part))
    if (unknown) throw new Error(`there is no part named ${unknown}`)
    const plan = {
      seed: values.seed,
      minutes: Number(values.minutes),
      kills: Number(values.kills),
      scale: values.trial ? TRIAL_SCALE : Number(values.scale),
      isTrial: values.trial,
      hasFaults: parts.includes('faults'),
      scenes: SCENES.filter((scene) => parts.includes('floods') || parts.includes(scene)),
    }
    if (!(plan.scale > 0 && plan.scale <= 1)) throw new Error('--scale: write a number above 0, up to 1')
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
console.log(`${cpus().length} x ${cpus()[0]?.model}, Node ${process.versions.node}`)
const interrupted = new Promise<never>((_, reject) => {
  for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => reject(new Error('interrupted')))
  process.on('uncaughtException', reject)
})
let hasPassed = true

function tell(heading: string, findings: Finding[]): void {
  console.log(`\n${heading}`)
  printTable(
    findings.map(({ what, seen, holds }) => [holds === undefined ? 'skipped' : holds ? 'ok' : 'FAILED', what, seen]),
  )
  hasPassed &&= findings.every(({ holds }) => holds !== false)
}

/** The floods' findings are ratios of times, which say nothing at a trial's size. */
function mention(heading: string, findings: Finding[]): void {
  console.log(`\n${heading}: ran, and gave ${findings.length} findings`)
}

async function soakInFaults(): Promise<void> {
  console.log(`seed ${plan.seed}, ${plan.minutes} minutes, ${plan.kills} kills, heap capped at ${HEAP_CAP_MB} MB`)
  const world = new World(new Chance(`${plan.seed} world`))
  await world.start()
  const site = new Site(world, await freePort())
  const run = new Run(plan, site, world)
  try {
    const report = await Promise.race([run.report(), interrupted])
    for (const [heading, findings] of Object.entries(report)) tell(heading, findings)
  } finally {
    await site.remove()
    console.log(`\nThe log and the samples are in ${keepRecords(site, run)}`)
  }
}

try {
  // The floods are timed, so they come first, while this process has nothing else to do.
  if (plan.scenes.length > 0) await soakInFloods(plan, interrupted, plan.isTrial ? mention : tell)
  if (plan.hasFaults) await soakInFaults()
} catch (error) {
  console.error(error)
  hasPassed = false
}
console.log(`\nLoad average ${loadavg()[0].toFixed(1)}. ${hasPassed ? 'The soak passed.' : 'The soak FAILED.'}`)
process.exit(hasPassed ? 0 : 1)
