import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { npubEncode } from 'nostr-tools/nip19'
import { afterAll, describe, expect, test } from 'vitest'
import { VERSION } from '../../src/runtime/package.js'
import { installation } from '../support/bot.js'
import { examplesIn } from '../support/manual.js'
import { sharedProvider } from '../support/provider.js'

const { bot, home, relay, site, sql } = await sharedProvider()
const idle = installation({}, { DATABASE_URL: 'postgres://bot:hunter22@127.0.0.1:9/none' })
afterAll(idle.remove)
const node = (args, env = {}) => promisify(execFile)(process.execPath, args, { env: { ...process.env, ...env } })

describe.concurrent('with no bot', () => {
  test('--version, and examples in the help of every command', async () => {
    expect((await idle.run(['--version'])).stdout).toBe(`${VERSION}\n`)
    const names = [...(await idle.run(['--help'])).stdout.matchAll(/^ {2}(\w+) \[options\]/gm)].map(([, name]) => name)
    expect(names).toEqual([
      'start',
      'run',
      'ask',
      'check',
      'audit',
      'sync',
      'backup',
      'restore',
      'export',
      'import',
      'dataset',
      'usage',
      'ban',
      'unban',
      'bans',
      'erase',
      'status',
      'config',
    ])
    const helps = await Promise.all(names.map((name) => idle.run([name, '--help'])))
    for (const [at, name] of names.entries()) expect(helps[at].stdout).toContain(`Examples:\n  relaysonde ${name}`)
  })

  test.each([
    [['stats'], 2, 'Did you mean'],
    [['start', '--only', 'monitr'], 2, 'did you mean monitor?'],
    [['run', 'dvm'], 2, 'Allowed choices are initializer'],
    [['--config', 'absent.yaml', 'config'], 2, 'there is no such file'],
    [['ask', 'check-relays'], 2, 'did you mean check-relay?'],
    [['ask', 'find-relays', '--param', 'nip=42'], 2, 'did you mean nips?'],
    [['ask', 'admin', 'disable', 'monitor'], 2, 'takes no input; write --param'],
    [['ask', 'sync-range', 'relay.test', '--since', '2h'], 2, 'write --param since='],
    [['ask', 'check-relay', 'relay.test', '--follow'], 2, '--follow is for watch-relay'],
    [['sync', 'one.test', 'two.test'], 2, 'Run sync once for each'],
    [['start', 'sonde.yaml'], 2, 'goes after --config'],
    [['ask', 'list-monitors', '--key', 'nofile'], 2, '--key: cannot read nofile: there is no such file'],
    [['status'], 1, 'run "relaysonde start"'],
    [['ask', 'list-monitors', '--relay', '127.0.0.1:9'], 1, 'connection refused'],
  ])('%j gets one line that says what to change', async (args, code, mend) => {
    const outcome = await idle.run(args)
    expect(outcome).toMatchObject({ code, stdout: '', stderr: expect.stringMatching(/^relaysonde: .*\n$/) })
    expect(outcome.stderr).toContain(mend)
  })

  test('a --config that npm kept for itself is not passed over', async () => {
    const swallowed = installation({}, { npm_config_config: 'mine.yaml' })
    const outcome = await swallowed.run(['config']).finally(swallowed.remove)
    expect(outcome).toMatchObject({ code: 2, stderr: expect.stringContaining('npm start -- --config') })
  })

  test('a price for an unknown job is refused at once, and only a bot that takes jobs needs the wallet', async () => {
    const priced = installation({ dvm: { prices: { 'sync-rnge': 1000 } } })
    try {
      const misspelt = { code: 2, stderr: expect.stringContaining('sync-rnge: unknown job; did you mean sync-range?') }
      expect(await priced.run(['config'])).toMatchObject(misspelt)
      priced.configure({ dvm: { prices: { 'sync-range': 1000 } } })
      expect(await priced.run(['start'])).toMatchObject({ code: 2, stderr: expect.stringContaining('set NWC_URL') })
      expect(await priced.run(['export'])).toMatchObject({ code: 0, stdout: '' })
    } finally {
      await priced.remove()
    }
  })

  test.runIf(existsSync('/dev/full'))('output that could not be written is a failure', async () => {
    const outcome = await idle.run(['config'], '', ['sh', '-c', 'exec "$@" > /dev/full', 'sh'])
    expect(outcome).toMatchObject({ code: 1, stderr: expect.stringContaining('not written: ENOSPC') })
  })

  test('config prints a file that it takes again, with the password hidden', async () => {
    const { stdout } = await idle.run(['config'])
    expect(stdout).toContain('postgres://bot:hidden@127.0.0.1:9/none')
    writeFileSync(join(idle.path, 'again.yaml'), stdout)
    expect((await idle.run(['config', '--config', 'again.yaml'])).stdout).toBe(stdout)
  })
})

describe.concurrent('with a bot', () => {
  test('status shows it', async () => {
    expect((await site.run(['status'])).stdout).toMatch(new RegExp(`npub +${npubEncode(bot.pubkey)}\n[^]*dvm +ok`))
    expect(JSON.parse((await site.run(['status', '--json'])).stdout)).toMatchObject({ ready: true, pubkey: bot.pubkey })
  })

  test.runIf(existsSync('/proc/self'))(
    'from another folder, export makes nothing and names the right one',
    async () => {
      const elsewhere = installation()
      try {
        const { code, stdout, stderr } = await elsewhere.run(['export', '--strict'])
        expect([code, stdout, existsSync(elsewhere.dataDir)]).toEqual([1, '', false])
        expect(stderr).toContain(`there is no archive in ${elsewhere.dataDir}\n`)
        expect(stderr).toContain(`its data in ${site.dataDir}; to use that, run this in ${site.path},`)
      } finally {
        await elsewhere.remove()
      }
    },
  )

  test('a gap is said on stderr, and fails only under --strict', async () => {
    const { url } = await relay({ refuseReads: 'restricted: members only' })
    const gap = expect.stringMatching(/^gap from .*members only/)
    expect(await site.run(['ask', 'sync-range', url, '--json'])).toMatchObject({ code: 0, stderr: gap })
    expect(await site.run(['ask', 'sync-range', url, '--strict'])).toMatchObject({ code: 1, stderr: gap })
  })

  test('ask reaches it locally, or encrypted on a relay, and tells a refusal from a mistake', async () => {
    const target = await relay({ nip11: { name: 'loud\u001b[2J' } })
    const { stdout } = await site.run(['ask', 'check-relay', target.url])
    expect(stdout).toMatch(/online +yes/)
    expect(stdout).not.toContain('\u001b')
    const remote = ['--relay', home[0].url, '--to', npubEncode(bot.pubkey), '--encrypt', '--json']
    expect(JSON.parse((await idle.run(['ask', 'list-monitors', ...remote])).stdout)).toHaveProperty('total')
    expect(await idle.run(['ask', 'check-relay', '10.0.0.1', ...remote])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('blocked: wss://10.0.0.1/'),
    })
    expect(await site.run(['ask', 'check-relay'])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('give at least one'),
    })
  })

  test('--follow gives the time and cause of a change, ends with the watch, and Ctrl-C cancels it', async ({
    expect,
  }) => {
    const watched = await relay()
    const follow = ['ask', 'watch-relay', watched.url, '--follow']
    const brief = site.run([...follow, '--param', 'until=3s'])
    const child = site.launch([...follow, '--param', 'until=7d'])
    await once(child.stdout, 'data')
    const watches = () => sql`select from watches where until > extract(epoch from now()) + 3600`
    expect(await watches()).toHaveLength(1)
    expect(await brief).toMatchObject({ code: 0, stderr: 'the watch has ended\n' })
    await watched.stop()
    await site.run(['ask', 'check-relay', watched.url, '--param', 'max_age=0'])
    expect(String(await once(child.stderr, 'data'))).toMatch(/^\d{4}-\S+Z ws:\S+ is offline: .*refused/)
    child.kill('SIGINT')
    await expect.poll(watches).toHaveLength(0)
  })

  test('/metrics covers cycles, checks, events, rejections, jobs, queue and outbox', async () => {
    const names = (await (await fetch(`${bot.url}/metrics`)).text()).match(/(?<=# TYPE )relaysonde_\w+/g).join(' ')
    for (const subject of ['cycles', 'checks', 'events', 'rejections', 'jobs', 'queue', 'outbox'])
      expect(names).toContain(subject)
  })

  const examples = examplesIn('docs/jobs.md', 'js')
  test.each([0, 1])('client example %i of the manual runs', async (index) => {
    const env = { RELAY: home[0].url, PROVIDER: bot.pubkey, TARGET: (await relay()).url }
    expect((await node(['--input-type=module', '-e', examples[index]], env)).stdout).toBe('online: true\n')
  })
})

test('the demo prints the three answers and a 30166', async () => {
  const { stdout } = await node(['--import', 'tsx', 'scripts/demo.ts'])
  for (const shown of [/online +yes/, /online +no/, /requires +auth/, /complete +yes/, /frequency/, /"kind": 30166/])
    expect(stdout).toMatch(shown)
})
