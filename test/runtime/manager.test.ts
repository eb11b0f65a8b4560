import { Registry } from 'prom-client'
import { expect, onTestFinished, test } from 'vitest'
import { pause } from '../../src/runtime/clock.js'
import { ONCE } from '../../src/runtime/component.js'
import { Cycles } from '../../src/runtime/cycles.js'
import { createLogger } from '../../src/runtime/log.js'
import { Manager } from '../../src/runtime/manager.js'
import { Supervisor } from '../../src/runtime/supervisor.js'
import { isOutage } from '../../src/store/database.js'

function rig() {
  const [calls, logs] = [[], []]
  const log = createLogger('info', { write: (line) => logs.push(JSON.parse(line)) })
  const metrics = new Registry()
  const manager = new Manager(log, new Cycles(log, metrics), new Supervisor(log, metrics, { isOutage }))
  onTestFinished(() => manager.close())
  const add = (name, placement = {}, extra = {}) => {
    const steps = ['attach', 'enable', 'disable', 'detach'].map((step) => [
      step,
      () => void calls.push(`${step} ${name}`),
    ])
    return manager.add(name, { ...Object.fromEntries(steps), ...extra }, placement)
  }
  const states = () => Object.fromEntries(Object.entries(manager.statuses()).map(([name, { state }]) => [name, state]))
  return { manager, add, calls, logs, states }
}

test('a component is attached, enabled, disabled and detached, in that order', async () => {
  const { manager, add, calls } = rig()
  await add('a')
  await Promise.all([manager.enable('a'), manager.enable('a')])
  await manager.close()
  expect(calls).toEqual(['attach a', 'enable a', 'disable a', 'detach a'])
})

test('enable is told whether it is the first time, and gets the argument', async () => {
  const { manager, add } = rig()
  const told = []
  await add('a', {}, { enable: (enabling) => void told.push(enabling) })
  await manager.enable('a', 7)
  await manager.disable('a')
  await manager.enable('a')
  expect(told).toEqual([{ first: true, argument: 7 }, { first: false }])
})

test('a component waits for what it needs, and follows when that is enabled', async () => {
  const { manager, add, states } = rig()
  await add('c', { needs: ['b'] })
  await add('b', { needs: ['a'] })
  await add('a')
  expect([await manager.enable('c'), await manager.enable('b')]).toEqual(['waiting', 'waiting'])
  await manager.enable('a')
  expect(states()).toEqual({ a: 'enabled', b: 'enabled', c: 'enabled' })
})

test('a waiting component is nudged, and may enable what it lacks', async () => {
  const { manager, add, calls } = rig()
  await add('a')
  await add('b', { needs: ['a'] }, { nudge: (missing, enabler) => enabler.enable(missing[0]) })
  expect(await manager.enable('b')).toBe('enabled')
  expect(calls.slice(2)).toEqual(['enable a', 'enable b'])
})

test('dependents are disabled first, and stay off', async () => {
  const { manager, add, calls, states } = rig()
  await add('a')
  await add('b', { needs: ['a'] })
  await add('c', { needs: ['a', 'b'] })
  for (const name of 'abc') await manager.enable(name)
  await manager.disable('a')
  expect(calls.slice(6)).toEqual(['disable c', 'disable b', 'disable a'])
  await manager.enable('a')
  expect(states()).toEqual({ a: 'enabled', b: 'disabled', c: 'disabled' })
})

test('a slot holds one component at a time, and can be needed by its name', async () => {
  const { manager, add, calls, states } = rig()
  await add('embedded', { slot: 'database' })
  await add('external', { slot: 'database' })
  await add('user', { needs: ['database'] })
  for (const name of ['user', 'embedded', 'external']) await manager.enable(name)
  expect(calls.slice(3)).toEqual([
    'enable embedded',
    'enable user',
    'disable user',
    'disable embedded',
    'enable external',
  ])
  expect(states()).toEqual({ external: 'enabled', user: 'disabled' })
})

test('an enable that fails is undone, and a disable that fails stops no other', async () => {
  const { manager, add, calls, states } = rig()
  const fail = () => Promise.reject(new Error('no'))
  await add('a')
  await add('b', { needs: ['a'] }, { disable: fail })
  await add('c', {}, { enable: fail })
  await expect(manager.enable('c')).rejects.toThrow('no')
  for (const name of 'ab') await manager.enable(name)
  await manager.disable('a')
  expect(calls.slice(3)).toEqual(['disable c', 'enable a', 'enable b', 'disable a'])
  expect(Object.values(states())).toEqual(['disabled', 'disabled', 'disabled'])
})

test('a degraded component stays enabled', async () => {
  const { manager, add } = rig()
  await add('a', {}, { health: () => ({ status: 'degraded', detail: 'connection lost' }) })
  await manager.enable('a')
  expect(manager.statuses()).toEqual({ a: { state: 'enabled', status: 'degraded', detail: 'connection lost' } })
})

test('a cycle is looped past a failure, logged with its counts, and stopped by disable', async () => {
  const { manager, add, logs } = rig()
  const signals = []
  const cycle = async (signal) => (signals.push(signal) === 1 ? Promise.reject(new Error('slip')) : { things: 3 })
  await add('a', {}, { intervalSeconds: 0.01, cycle })
  await manager.enable('a')
  await expect.poll(() => logs.length).toBeGreaterThan(3)
  await manager.disable('a')
  expect(signals[0].aborted).toBe(true)
  expect(logs.slice(0, 4)).toMatchObject([
    { component: 'a', msg: 'cycle started' },
    { err: { message: 'slip' } },
    { msg: 'cycle started' },
    { msg: 'cycle finished', counts: { things: 3 }, durationMs: expect.any(Number) },
  ])
})

test('a borrowed component runs a cycle only when asked', async () => {
  const { manager, add } = rig()
  let cycles = 0
  await add('a', {}, { intervalSeconds: 0.01, cycle: async () => ({ cycles: ++cycles }) })
  await manager.enable('a', ONCE)
  expect(await manager.runOnce('a', new AbortController().signal)).toEqual({ cycles: 1 })
})

test('an overdue close leaves hung services behind, and still waits for the database', async () => {
  const { manager, add, calls } = rig()
  const hang = (step) => () => new Promise(() => calls.push(step))
  const disable = () => pause(20).then(() => void calls.push('database stopped'))
  await add('embedded', { slot: 'database' }, { disable })
  await add('queue', { needs: ['database'] }, { disable: hang('queue hangs') })
  await add('jobs', { needs: ['queue'] }, { intervalSeconds: 60, cycle: hang('cycle hangs') })
  for (const name of ['embedded', 'queue', 'jobs']) await manager.enable(name)
  await expect.poll(() => calls).toContain('cycle hangs')
  const overdue = new AbortController()
  const closed = manager.close(overdue.signal)
  await pause(20)
  expect(calls.splice(0).at(-1)).toBe('cycle hangs')
  overdue.abort()
  await closed
  expect(calls.slice(0, 2)).toEqual(['queue hangs', 'database stopped'])
})
