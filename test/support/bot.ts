import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { stringify } from 'yaml'
import { overlay } from '../../src/config/load.js'
import { packagePath } from '../../src/runtime/package.js'
import { EmbeddedServer } from '../../src/store/embedded/server.js'
import { LOOPBACK_ONLY } from './config.js'
import { scratchFolder } from './scratch.js'

const PASSED_ON = ['PATH', 'HOME', 'TMPDIR']

/**
 * A folder with a loopback-only config, in which the real command runs. The database is the embedded one unless
 * `settings` or `env` name another. `remove()` ends whatever still runs.
 */
export function installation(
  settings: object = {},
  env: Record<string, string> = {},
  bin = packagePath('bin/relaysonde.js'),
) {
  const folder = scratchFolder()
  const children = new Set<ReturnType<typeof spawn>>()
  const configure = (changed: object) =>
    writeFileSync(join(folder.path, 'config.yaml'), stringify(overlay(LOOPBACK_ONLY, changed)))
  configure(settings)

  /** `through` is a command that executes the rest of its arguments in its own place, such as `unshare`. */
  function launch(args: string[], through: string[] = []) {
    const inherited = Object.fromEntries(PASSED_ON.map((name) => [name, process.env[name]]))
    const [program, ...rest] = [...through, process.execPath, bin, ...args]
    const child = spawn(program, rest, {
      cwd: folder.path,
      env: { ...inherited, RELAYSONDE_CONFIG: 'config.yaml', ...env },
    })
    children.add(child)
    child.on('exit', () => children.delete(child))
    return child
  }

  /** Runs a command to its end. */
  async function run(args: string[], input: string | Buffer = '', through: string[] = []) {
    const child = launch(args, through)
    child.stdin.on('error', () => {}).end(input)
    const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')])
    return { code, stdout, stderr }
  }

  /** `relaysonde start`. `ready` resolves once it serves; `logs` grows as it logs. */
  function spawnBot(args: string[] = [], through: string[] = []) {
    const child = launch(['start', ...args], through)
    const logs = []
    const stderr = text(child.stderr)
    const exited = once(child, 'exit').then(([code]) => code)
    const ready = new Promise<{ url: string; relayUrl: string; pubkey: string }>((resolve, reject) => {
      createInterface(child.stdout).on('line', (line) => {
        // A kill can cut the last line short.
        if (child.killed && !line.endsWith('}')) return
        const entry = JSON.parse(line)
        logs.push(entry)
        if (entry.npub) resolve({ url: entry.url, relayUrl: entry.relay, pubkey: entry.pubkey })
      })
      exited.then(async (code) => reject(new Error(`the bot ended with code ${code}: ${await stderr}`)))
    })
    // A caller that kills it while it starts does not wait for this.
    ready.catch(() => {})
    const stop = (signal: NodeJS.Signals = 'SIGTERM') => {
      child.kill(signal)
      return exited
    }
    return { child, logs, stderr, exited, ready, stop }
  }

  async function start(args: string[] = [], through: string[] = []) {
    const bot = spawnBot(args, through)
    return { ...bot, ...(await bot.ready) }
  }

  const dataDir = join(folder.path, 'data')
  const postgres = () => new EmbeddedServer(dataDir)

  async function end() {
    await Promise.all([...children].map((child) => child.kill('SIGKILL') && once(child, 'exit')))
    if (existsSync(join(dataDir, 'postgres.password'))) await postgres().stop()
  }

  const remove = () => end().then(folder.remove)

  return { path: folder.path, dataDir, configure, launch, run, spawnBot, start, postgres, end, remove }
}
