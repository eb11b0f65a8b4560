import { realpathSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'vitest'
import { unprivilegedAccount } from '../../src/store/embedded/account.js'
import { packagedPrograms } from '../../src/store/embedded/packaged.js'
import { installedPrograms } from '../../src/store/embedded/programs.js'
import { makeEvents } from '../support/events.js'
import { rig } from '../support/rig.js'

const account = unprivilegedAccount('/nonexistent')
const installed = installedPrograms(account)

test.concurrent.for([
  ['installed', 'packaged'],
  ['packaged', 'installed'],
])('an archive made by the %s PostgreSQL opens whole under the %s one', async (order, context) => {
  if (!installed) return context.skip('no PostgreSQL 18 is installed')
  const { expect, install } = await rig(context)
  const site = install()
  const [first, second] = order.map((build) => (build === 'installed' ? installed : packagedPrograms(account)))
  const run = async (folder, args, input = '') => {
    const { code, stdout, stderr } = await site.run(args, input, ['env', `PATH=${folder}:${process.env.PATH}`])
    expect(code, stderr).toBe(0)
    expect(realpathSync(site.postgres().program())).toBe(realpathSync(join(folder, 'postgres')))
    return stdout
  }
  // Long enough to be stored compressed.
  const events = makeEvents(20, (index) => ({ content: `note ${index} `.repeat(5000) }))
  await run(first, ['import'], events.map((event) => JSON.stringify(event)).join('\n'))
  const lines = (await run(second, ['export'])).trim().split('\n')
  expect(lines.map((line) => JSON.parse(line))).toEqual(events)
})
