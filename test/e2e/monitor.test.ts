import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, onTestFinished, test } from 'vitest'
import { packagePath } from '../../src/runtime/package.js'
import { installation } from '../support/bot.js'
import { testDatabase } from '../support/database.js'
import { forTest, httpListener, refusingHost } from '../support/network.js'
import { startRelay } from '../support/relay.js'

function install(settings = {}) {
  const site = installation(settings)
  onTestFinished(site.remove)
  return site
}

test("`check` needs no database, trusts what is typed, and prints strangers' text as text", async () => {
  const relay = await forTest(startRelay({ payment: true, nip11: { name: 'Red\u001b[31m' } }))
  const dead = await refusingHost()
  const site = install({ network: { allow_private: [] }, database: { url: `postgres://${dead}/none` } })
  const [table, json, wrong, strict, audit] = await Promise.all([
    site.run(['check', relay.url, dead]),
    site.run(['check', '--json', `127.0.0.1:${relay.port}`]),
    site.run(['check', 'ftp://relay.example.org']),
    site.run(['check', relay.url, dead, '--strict']),
    site.run(['audit', relay.url, '--write', '--strict']),
  ])
  expect(table.stdout).toMatch(/writable +no, it wants payment.*online +no, connection refused/s)
  expect(table.stdout).toContain('Red\ufffd[31m')
  expect(JSON.parse(json.stdout).relays).toMatchObject([{ url: `${relay.url}/`, online: true, writable: false }])
  expect([table.code, json.code, wrong.code]).toEqual([0, 0, 2])
  expect(strict).toMatchObject({ code: 1, stderr: `relaysonde: not seen online: ws://${dead}/\n` })
  expect(audit).toMatchObject({ code: 1, stderr: 'relaysonde: failed: cors\n' })
  expect(audit.stdout).toMatch(/store +01 +unknown .*payment required.*cors: Asked for the document/s)
  expect(wrong.stderr).toContain('must start with wss://')
})

test('`run finder` and `run monitor` publish every live relay, also with few open files to be had', async () => {
  const relays = await Promise.all(Array.from({ length: 150 }, () => forTest(startRelay({ delay: { read: 200 } }))))
  const target = await forTest(startRelay())
  const list = await httpListener((_, response) => response.end(JSON.stringify(relays.map(({ url }) => url))))
  const { url, sql } = await testDatabase()
  const site = install({
    database: { url },
    nostr: { nip66_relays: [target.url] },
    finder: { api: { sources: [{ url: `http://${list.host}/` }] } },
    monitor: { enabled: false },
  })
  expect(await site.run(['run', 'finder'])).toMatchObject({ code: 0 })

  const command = [process.execPath, packagePath('bin/relaysonde.js'), 'run', 'monitor', '--config', 'config.yaml']
  const { stdout, stderr } = await promisify(execFile)(
    '/bin/sh',
    ['-c', 'ulimit -n 256 && exec "$@"', 'sh', ...command],
    {
      cwd: site.path,
      env: { PATH: process.env.PATH },
    },
  )
  expect(stdout + stderr).toContain('fewer relays are checked at once')
  expect(await sql`select online, count(*) from relays group by 1`).toEqual([{ online: true, count: 150 }])
  expect([target.find({ kinds: [30166] }).length, target.find({ kinds: [10166] }).length]).toEqual([150, 1])
})

test('a check that a killed bot had under way is made by the next', async () => {
  const relay = await forTest(startRelay({ silent: true }))
  const { url, sql } = await testDatabase()
  const site = install({ database: { url }, seed: { enabled: true, file_path: 'relays.txt' } })
  writeFileSync(join(site.path, 'relays.txt'), relay.url)
  const first = await site.start(['--only', 'monitor'])
  await expect.poll(() => relay.requests.length).toBe(1)
  await first.stop('SIGKILL')
  relay.set({ silent: false })
  await site.start(['--only', 'monitor'])
  await expect.poll(async () => [...(await sql`select online from relay_metadata`)]).toEqual([{ online: true }])
})
