import { now } from '../../src/runtime/clock.js'
import { type Key, makeEvent } from './events.js'

export const relayUrl = (n: number | string) => `wss://relay-${n}.example.com/`

/** A kind 30166, `age` seconds old. `open: null` leaves `rtt-open` out. */
export function report(key: Key, url: string, { age = 0, open = 100 as number | null, tags = [], content = '' } = {}) {
  const rtt = open === null ? [] : [['rtt-open', String(open)]]
  return makeEvent({ kind: 30166, created_at: now() - age, content, tags: [['d', url], ...rtt, ...tags] }, key)
}

export function announcement(key: Key, { age = 0, frequency = 3600, tags = [] } = {}) {
  return makeEvent(
    { kind: 10166, created_at: now() - age, content: '', tags: [['frequency', String(frequency)], ...tags] },
    key,
  )
}
