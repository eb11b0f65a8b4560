import type { Socket } from 'node:net'
import pg from 'pg'

type OnConnect = Parameters<pg.Pool['connect']>[0]

/** graphile-worker releases its listener twice when that breaks during a stop, and leaves pg's objection unhandled. */
class ForgivingPool extends pg.Pool {
  override connect(): Promise<pg.PoolClient>
  override connect(callback: OnConnect): void
  override connect(callback?: OnConnect): Promise<pg.PoolClient> | undefined {
    if (!callback) return super.connect()
    let isReleased = false
    super.connect((err, client, release) =>
      callback(err, client, (cause) => {
        if (client && !isReleased) release(cause)
        isReleased = true
      }),
    )
    return undefined
  }
}

/** The connections of graphile-worker, which takes only the `pg` driver. */
export function openPool(url: string, onError: (err: Error) => void, stream?: () => Socket): pg.Pool {
  const pool = new ForgivingPool({
    connectionString: url,
    stream,
    max: 3,
    keepAlive: true,
    connectionTimeoutMillis: 10_000,
    application_name: 'relaysonde',
    // Taking or finishing a task need not wait for the disk: if a crash forgets that, the task only runs again.
    options: '-c synchronous_commit=off',
  })
  // Unheard, the error of a cut connection would end the process. The pool replaces the connection by itself.
  return pool.on('error', onError).on('connect', (client) => client.on('error', onError))
}
