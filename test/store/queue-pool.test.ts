import { EventEmitter, once } from 'node:events'
import { Logger, runTaskList } from 'graphile-worker'
import { expect, onTestFinished, test } from 'vitest'
import { pause } from '../../src/runtime/clock.js'
import { openPool, withoutListener } from '../../src/store/queue/queue-pool.js'
import { testDatabase } from '../support/database.js'
import { unreliablePath } from '../support/faults.js'

test('idle workers hold no connection, and one that hangs and breaks during a stop leaves no error unhandled', async () => {
  const unhandled = []
  const note = (error) => unhandled.push(error)
  process.on('unhandledRejection', note)
  onTestFinished(() => void process.off('unhandledRejection', note))
  const path = await unreliablePath((await testDatabase()).url)
  const [pool, events] = [openPool(path.url, () => {}), new EventEmitter()]
  const idle = once(events, 'worker:getJob:empty')
  const logger = new Logger(() => () => {})
  const workers = runTaskList({ noHandleSignals: true, events, logger }, { note: () => {} }, withoutListener(pool))
  await idle
  expect([pool.totalCount, pool.idleCount]).toEqual([1, 1])
  path.silence()
  const stopped = workers.gracefulShutdown()
  path.stop()
  await stopped
  await pool.end()
  await pause(50)
  expect(unhandled).toEqual([])
})

test('a pool that has ended refuses a connection', async () => {
  const pool = openPool((await testDatabase()).url, () => {})
  await pool.end()
  await expect(withoutListener(pool).connect()).rejects.toThrow(/after calling end/)
})
