// Installs the package outside the checkout and runs the main job with it.
// --git installs the last commit by its git URL in place of `npm pack`; --scripts lets install scripts run.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { parseArgs, promisify } from 'node:util'
import { packagePath } from '../src/runtime/package.js'
import { installation } from '../test/support/bot.js'
import { makeEvents } from '../test/support/events.js'
import { startRelay } from '../test/support/relay.js'
import { scratchFolder } from '../test/support/scratch.js'

const { values } = parseArgs({ options: { git: { type: 'boolean' }, scripts: { type: 'boolean' } } })
const project = scratchFolder()
const run = async (command: string, args: string[], cwd = project.path): Promise<string> =>
  (await promisify(execFile)(command, args, { cwd })).stdout

async function install(): Promise<void> {
  const pack = async (): Promise<string> =>
    `./${(await run('npm', ['pack', '--silent', '--pack-destination', project.path], packagePath())).trim()}`
  writeFileSync(join(project.path, 'package.json'), JSON.stringify({ type: 'module', private: true }))
  const source = values.git ? `git+file://${packagePath()}` : await pack()
  await run('npm', ['install', '--omit=dev', `--ignore-scripts=${!values.scripts}`, source])
  for (const name of ['vitest', 'tsx', 'nostr-fetch'])
    assert(!existsSync(join(project.path, 'node_modules', name)), name)
}

async function checkTypes(): Promise<void> {
  const use = `import { type AskOptions, ask } from 'relaysonde'
    import * as client from 'relaysonde/client'
    const { result } = await ask('sync-range', { relays: [] })
    export const found: number = result.found
    // @ts-expect-error
    result.monitors
    const loose: AskOptions = { relays: [], params: {} as Record<string, string> }
    await ask('locate', loose)
    await client.ask('check-relay', { relays: [], params: { max_age: 0 } })
    // @ts-expect-error
    await client.ask('check-relay', { relays: [], params: { maxAge: 0 } })
    // @ts-expect-error
    await ask('check-relay', { relays: [], params: { max_age: 0, limit: 1 } })`
  writeFileSync(join(project.path, 'use.ts'), use)
  const types = ['--types', 'node', '--typeRoots', packagePath('node_modules/@types')]
  await run(packagePath('node_modules/.bin/tsc'), [
    '--noEmit',
    '--strict',
    '--skipLibCheck',
    '--module',
    'nodenext',
    ...types,
    'use.ts',
  ])
}

const relay = await startRelay({ events: makeEvents(300), cap: 100 })
const site = installation(
  { synchronizer: { concurrency: { workers: 1 } } },
  {},
  join(project.path, 'node_modules/.bin/relaysonde'),
)
try {
  await install()
  const bot = await site.start()
  const ask = async (...words: string[]) => JSON.parse((await site.run(['ask', ...words, '--json'])).stdout)
  const { found, complete } = await ask('sync-range', relay.url)
  assert.deepEqual({ found, complete }, { found: 300, complete: true })
  assert.equal((await ask('list-monitors')).monitors[0].pubkey, bot.pubkey)

  const client = (entry: string): string => `import { ask } from '${entry}'
    console.log((await ask('check-relay', ${JSON.stringify({ relays: [bot.relayUrl], inputs: [relay.url] })})).result.relays[0].online)`
  for (const entry of ['relaysonde', 'relaysonde/client'])
    assert.equal(await run(process.execPath, ['--input-type=module', '-e', client(entry)]), 'true\n')
  const hasTypes = existsSync(join(project.path, 'node_modules/relaysonde/dist/src/client/index.d.ts'))
  if (hasTypes || !values.git || values.scripts) await checkTypes()

  const [, script] = /<script[^>]* src="([^"]+)"/.exec(await (await fetch(bot.url)).text())
  assert.equal((await fetch(new URL(script, bot.url))).status, 200)
  const { verifier } = bot.logs.find((entry) => entry.verifier)
  assert.equal(verifier === 'bcrypto', Boolean(values.scripts))
  assert.equal(await bot.stop(), 0)
  console.log(
    `The package works on Node ${process.versions.node}, verifying with ${verifier}${hasTypes ? '' : '; it has no types'}.`,
  )
} finally {
  await Promise.all([site.remove(), relay.stop()])
  project.remove()
}
