import { now } from '../../src/runtime/clock.js'
import type { Check } from '../../src/shapes/check.js'
import { insertChecks, latestCheck } from '../../src/store/relays/checks.js'
import { insertRelays } from '../../src/store/relays/relays.js'

/** The check of a healthy relay, with `fields` laid over it. */
export function makeCheck(url: string, fields: Partial<Check> = {}): Check {
  const online = fields.online === undefined || fields.online
  return {
    url,
    network: 'clearnet',
    checkedAt: now(),
    online: true,
    readable: online || null,
    writable: online || null,
    rtt: online ? { open: 30, read: 20, write: 25 } : { open: null, read: null, write: null },
    requirements: {},
    nip11: null,
    tls: null,
    dns: null,
    geo: null,
    errors: {},
    ...fields,
  }
}

/** Stores a check as the monitor would, adding the relay if it is new. `url` must be normalised. */
export async function storeCheck(sql, url: string, fields: Partial<Check> = {}, alias = false) {
  const check = makeCheck(url, fields)
  await insertRelays(sql, [{ url, source: 'api' }])
  const follows = (await latestCheck(sql, url))?.id ?? null
  await insertChecks(sql, [{ check, alias, nextCheckAt: check.checkedAt + 3600, follows }])
  return check
}
