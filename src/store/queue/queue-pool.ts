import type { Socket } from 'node:net'
import pg from 'pg'
import { Connector } from '../connection/connector.js'

/** The connections of graphile-worker, which takes only the `pg` driver. */
export function openPool(url: string, onError: (err: Error) => void, newSocket?: () => Socket): pg.Pool {
  // Taking or finishing a task need not wait for the disk: if a crash forgets that, the task only runs again.
  const connector = new Connector(url, { settings: { synchronous_commit: 'off' }, newSocket })
  // The pool calls this with `new`, which an arrow function would refuse.
  function Client(): pg.Client {
    return connector.newClient()
  }
  const pool = new pg.Pool({ max: 3, Client: Client as unknown as typeof pg.Client })
  // Unheard, the error of a cut connection would end the process. The pool replaces the connection by itself.
  return pool.on('error', onError).on('connect', (client) => client.on('error', onError))
}

/**
 * The pool as a set of workers gets it. Each set would keep a connection just to listen on, which it asks for with a
 * callback. That is never answered: the process listens once for all, and so fits in the 20 sessions of a stock pooler.
 */
export function withoutListener(pool: pg.Pool): pg.Pool {
  return Object.assign(Object.create(pool), { connect: (listen?: unknown) => (listen ? undefined : pool.connect()) })
}
