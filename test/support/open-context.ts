import { randomBytes } from 'node:crypto'
import { buildConfig } from '../../src/config/load.js'
import { createContext } from '../../src/context.js'
import { localSigner } from '../../src/nostr/local-signer.js'
import { createLogger } from '../../src/runtime/log.js'
import { STOP_TIMES } from '../../src/runtime/stop-times.js'
import { LOOPBACK_ONLY } from './config.js'

/** Disables a component as the manager does. */
export const disable = (component) => component.disable(AbortSignal.timeout(STOP_TIMES.work))

/** A whole Context on a migrated database, as one process has it. `logs` collects what is logged, parsed. */
export async function openContext(url: string, settings: object = {}, key: Uint8Array = randomBytes(32)) {
  const config = buildConfig([LOOPBACK_ONLY, { database: { url } }, settings])
  const logs = []
  const log = createLogger('debug', { write: (line) => logs.push(JSON.parse(line)) })
  const context = createContext(config, log, localSigner(key))
  const { db, cluster, queue, archive } = context
  db.open(url, config.database.max_connections)
  await cluster.enable()
  await queue.enable()
  const close = async () => {
    for (const component of [archive, queue, cluster]) await disable(component)
    await db.close()
  }
  return { ...context, logs, key, close }
}
