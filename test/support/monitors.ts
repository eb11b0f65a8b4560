import { now } from '../../src/runtime/clock.js'
import { insertChecks } from '../../src/store/checks.js'
import { insertRelays } from '../../src/store/relays.js'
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

/** Stores a check as the bot's own monitor would, without dialling. */
export async function storeCheck(
  sql,
  url: string,
  { age = 0, online = true as boolean | null, open = 80, ...rest } = {},
) {
  await insertRelays(sql, [{ url, source: 'seed' }])
  const check = {
    url,
    network: 'clearnet',
    checkedAt: now() - age,
    online,
    readable: online,
    writable: online,
    rtt: online
      ? { open, read: Math.round(open * 0.6), write: Math.round(open * 0.9) }
      : { open: null, read: null, write: null },
    requirements: {},
    nip11: null,
    tls: null,
    dns: null,
    geo: null,
    errors: {},
    ...rest,
  }
  await insertChecks(sql, [{ check, alias: false, nextCheckAt: check.checkedAt + 3600, follows: null }])
}
