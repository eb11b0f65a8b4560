import { spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'
import { codeOf } from '../../src/runtime/problem.js'
import type { Sql } from '../../src/store/database.js'

/** For NODE_OPTIONS. SIGUSR2 then kills a worker thread, and the command logs `THREAD_KILLED`. */
export const THREAD_KILLER = `--import=${new URL('thread-killer.js', import.meta.url)}`
export const THREAD_KILLED = 'a thread was killed'

/** The command itself if it works here, for `installation().start(args, through)`. */
export function ifAllowed(through: string[]) {
  return spawnSync(through[0], [...through.slice(1), 'true']).status === 0 ? through : undefined
}

/** The others then take it for another machine, and cannot judge by its process id whether it lives. */
export const underHostName = (name: string) => ['unshare', '--uts', 'sh', '-c', 'hostname "$0" && exec "$@"', name]

export function signalAll(pids: number[], signal: NodeJS.Signals) {
  for (const pid of pids) {
    try {
      process.kill(pid, signal)
    } catch (error) {
      if (codeOf(error) !== 'ESRCH') throw error
    }
  }
}

/** Signals a server and all its children, each of which leads a process group of its own. Returns their ids. */
export function signalPostgres(postmaster: number, signal: NodeJS.Signals) {
  const pids = [postmaster, ...childrenOf(postmaster)]
  signalAll(pids, signal)
  return pids
}

export function childrenOf(parent: number) {
  const isChild = (pid: string) => {
    try {
      return readFileSync(`/proc/${pid}/status`, 'utf8').includes(`\nPPid:\t${parent}\n`)
    } catch {
      // It has just ended.
      return false
    }
  }
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name) && isChild(name))
    .map(Number)
}

/** Cuts all connections to the database but its own, if one of them has written and not committed. Says whether. */
export async function cutMidTransaction(sql: Sql) {
  const cut = await sql`
    select pg_terminate_backend(pid) from pg_stat_activity
    where datname = current_database() and application_name = 'relaysonde' and pid <> pg_backend_pid() and exists (
      select from pg_stat_activity
      where datname = current_database() and backend_xid is not null and state = 'idle in transaction')`
  return cut.length > 0
}

/** The database at `url` behind a forwarder. After `silence()`, present connections stay open and carry nothing. */
export async function unreliablePath(url: string) {
  const pairs = new Set<Socket[]>()
  const server = createServer((near) => {
    const pair = [near, connect(Number(new URL(url).port), '127.0.0.1')]
    pairs.add(pair)
    for (const [index, socket] of pair.entries()) {
      const other = pair[1 - index]
      socket.setNoDelay().pipe(other)
      socket.on('error', () => {})
      socket.on('close', () => pairs.has(pair) && !silenced.has(pair) && other.destroy() && pairs.delete(pair))
    }
  })
  const silenced = new Set<Socket[]>()
  const silence = (pair: Socket[]) => {
    silenced.add(pair)
    for (const socket of pair) socket.unpipe().resume()
  }
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return {
    url: Object.assign(new URL(url), { port: (server.address() as AddressInfo).port }).href,
    silenced,
    silence: () => pairs.forEach(silence),
    stop() {
      server.close()
      for (const socket of [...pairs].flat()) socket.destroy()
    },
  }
}
