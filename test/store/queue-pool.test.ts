import { EventEmitter, once } from 'node:events'
import { Logger, runTaskList } from 'graphile-worker'
import { expect, onTestFinished, test } from 'vitest'
import { pause } from '../../src/runtime/clock.js'
import { openPool } from '../../src/store/housekeeping/queue-pool.js'
import { testDatabase } from '../support/database.js'
import { unreliablePath } from '../support/faults.js'

test('a listener that hangs, is stopped and then breaks leaves no error unhandled', async () => {
  const unhandled = []
  const note = (error) => unhandled.push(error)
  process.on('unhandledRejection', note)
  onTestFinished(() => void process.off('unhandledRejection', note))
  const path = await unreliablePath((await testDatabase()).url, { silentFrom: 'LISTEN "jobs:insert"' })
  const [pool, events] = [openPool(path.url, () => {}), new EventEmitter()]
  const idle = once(events, 'worker:getJob:empty')
  const logger = new Logger(() => () => {})
  const workers = runTaskList({ noHandleSignals: true, events, logger }, { note: () => {} }, pool)
  await idle
  await expect.poll(() => path.silenced.size).toBe(1)
  const releasing = once(events, 'pool:listen:release')
  const stopped = workers.gracefulShutdown()
  await releasing
  path.stop()
  await stopped
  await pool.end()
  await pause(50)
  expect(unhandled).toEqual([])
})

test('a pool that has ended refuses a connection, and releasing that does nothing', async () => {
  const pool = openPool((await testDatabase()).url, () => {})
  await pool.end()
  const [error, release] = await new Promise((resolve) => pool.connect((err, _, done) => resolve([err, done])))
  expect(error.message).toMatch(/after calling end/)
  expect(release).not.toThrow()
})
