import { execFile, fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, openSync, writeFileSync } from 'node:fs'
import { type AddressInfo, connect, createServer } from 'node:net'
import { basename, join } from 'node:path'
import { promisify } from 'node:util'
import { pause } from '../../src/runtime/clock.js'
import type { Corpus } from './corpus.js'
import { seconds } from './measure.js'

/** A corpus served from other processes, with NIP-77 and without. */
export interface Source {
  negentropy: string
  windows: string
  stop(): void
}

export const STRFRY = process.env.STRFRY

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address() as AddressInfo
  await once(server.close(), 'close')
  return port
}

async function untilListening(port: number): Promise<void> {
  for (let tries = 0; tries < 200; tries++, await pause(50)) {
    const socket = connect(port, '127.0.0.1')
    const isUp = await once(socket, 'connect').then(Boolean, () => false)
    socket.destroy()
    if (isUp) return
  }
  throw new Error('strfry did not start')
}

/** strfry's defaults, but direct messages need no login. */
function strfryConfig(
  folder: string,
  store: string,
  { port = 0, negentropy = true, compression = false } = {},
): string {
  const path = join(folder, `${store}-${port}.conf`)
  mkdirSync(join(folder, store), { recursive: true })
  const section = (name: string, ...lines: string[]): string => [`${name} {`, ...lines, '}'].join('\n')
  const relay = section(
    'relay',
    'bind = "127.0.0.1"',
    `port = ${port}`,
    'nofiles = 0',
    section('auth', 'restrictedReadKinds = ""'),
    section('negentropy', `enabled = ${negentropy}`),
    section('compression', `enabled = ${compression}`),
  )
  writeFileSync(path, `db = "${join(folder, store)}/"\n${relay}\n`)
  return `--config=${path}`
}

async function serveWithStrfry(binary: string, corpus: Corpus, folder: string, compression: boolean): Promise<Source> {
  const store = basename(corpus.path, '.jsonl')
  const importing = spawn(binary, [strfryConfig(folder, store), 'import', '--no-verify'], {
    stdio: [openSync(corpus.path, 'r'), 'ignore', 'ignore'],
  })
  if ((await once(importing, 'exit'))[0] !== 0) throw new Error('strfry import failed')
  const relays = []
  for (const negentropy of [true, false]) {
    const port = await freePort()
    const child = spawn(binary, [strfryConfig(folder, store, { port, negentropy, compression }), 'relay'], {
      stdio: 'ignore',
    })
    process.on('exit', () => child.kill())
    await untilListening(port)
    relays.push({ child, url: `ws://127.0.0.1:${port}` })
  }
  return { negentropy: relays[0].url, windows: relays[1].url, stop: () => relays.map(({ child }) => child.kill()) }
}

/** By strfry when `STRFRY` names its binary, otherwise by the tests' relay. On loopback, compression only costs time. */
export async function serveCorpus(corpus: Corpus, folder: string, { compression = false } = {}): Promise<Source> {
  console.log(
    `${corpus.count} events of ${Math.round(corpus.bytes / corpus.count)} bytes from ${STRFRY ? 'strfry' : 'the test relay'}`,
  )
  if (STRFRY) return serveWithStrfry(STRFRY, corpus, folder, compression)
  const execArgv = ['--import', 'tsx', '--max-old-space-size=6000']
  const child = fork(new URL('./corpus-relay.ts', import.meta.url), [corpus.path], { execArgv })
  const [urls] = await once(child, 'message')
  return { ...urls, stop: () => child.kill() }
}

/** Events a second of `strfry sync` into an empty store, if `STRFRY` is set. */
export async function strfrySyncRate(url: string, corpus: Corpus, folder: string): Promise<number | undefined> {
  if (!STRFRY) return undefined
  const strfry = (...args: string[]) =>
    promisify(execFile)(STRFRY, [strfryConfig(folder, 'copy'), ...args], { maxBuffer: 1e9 })
  const took = await seconds(() => strfry('sync', url, '--dir', 'down'))
  const { stdout } = await strfry('scan', '--count', '{}')
  if (Number(stdout) !== corpus.count) throw new Error(`strfry sync got ${stdout.trim()} of ${corpus.count} events`)
  return corpus.count / took
}
