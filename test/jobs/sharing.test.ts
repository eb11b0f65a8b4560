import { describe, expect, test } from 'vitest'
import { QueueRoom } from '../../src/jobs/queue-room.js'
import { whoGivesWay } from '../../src/jobs/syncs.js'
import { POOLS } from '../../src/jobs/tasks.js'

describe('the queue', () => {
  let serial = 0
  const enter = (room, name, standing, customer = `key ${serial++}`) =>
    room.enter({ customer, standing, name, isLight: false })
  const fill = (room, name, standing, customer?) =>
    Array.from({ length: 200 }, () => enter(room, name, standing, customer)).filter(Number.isInteger).length

  test('is filled to a half by new keys, and then still has room for other kinds and for who was served before', () => {
    const room = new QueueRoom([], 100)
    expect([fill(room, 'sync-range', 'new'), fill(room, 'check-relay', 'new')]).toEqual([50, 10])
    expect(enter(room, 'sync-range', 'new').message).toBe(
      'the queue is full for sync-range jobs from new keys; try again in 60 seconds',
    )
    expect([fill(room, 'sync-range', 'returning'), fill(room, 'backup', 'regular')]).toEqual([15, 25])
  })

  test('is not filled by one kind of job, nor by one customer', () => {
    const room = new QueueRoom([], 100)
    expect([fill(room, 'backup', 'regular', 'one'), fill(room, 'backup', 'regular')]).toEqual([25, 65])
    expect(enter(room, 'check-relay', 'new')).toBe(5)
  })

  test('puts first who has the fewest jobs waiting, with a head start for standing', () => {
    const room = new QueueRoom([{ isLight: false, customer: 'busy', name: null, count: 3 }], 100)
    const asking = [['regular'], ['returning'], ['regular', 'busy'], ['new']]
    expect(asking.map((who) => enter(room, 'backup', ...who))).toEqual([0, 2, 3, 5])
  })
})

test.each([
  ['nobody while a worker is free', 'job-sync', { free: 1, ran: 600, quiet: 600, waiting: 0 }, 0],
  ['one slow job as soon as none is', 'job-sync', { ran: 3, quiet: 3, waiting: 0 }, 1],
  ['as many more as wait', 'job-sync-new', { ran: 3, quiet: 3, waiting: 4 }, 5],
  ['none that has just begun', 'job-sync', { ran: 2.5, quiet: 2.5, waiting: 4 }, 0],
  ['none that gets on well', 'job-sync', { ran: 30, quiet: 0, waiting: 4 }, 0],
  ['or only after a minute', 'job-sync', { ran: 60, quiet: 0, waiting: 1 }, 2],
  ['and not if nobody waits', 'job-sync', { ran: 600, quiet: 0, waiting: 0 }, 0],
  ['a second time after a minute', 'job-sync-slow', { ran: 60, quiet: 60, waiting: 1, times: 1 }, 1],
  ['a third time only after four', 'job-sync-slow', { ran: 200, quiet: 200, waiting: 1, times: 2 }, 0],
])('who gives a worker away: %s', (_, pool, { free = 0, ran, quiet, waiting, times = 0 }, count) => {
  const sync = { customer: 'a', pool, startedAt: -1000 * ran, movedAt: -1000 * quiet, times }
  expect(whoGivesWay(pool, Array(POOLS[pool].workers - free).fill(sync), waiting, 0)).toHaveLength(count)
})
