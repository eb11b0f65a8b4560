import { expirationOf } from '../../../nostr/event.js'
import { claimsOf } from '../../../nostr/nip11.js'
import { readRefusal } from '../../../relay-client/refusal.js'
import { plural } from '../../../runtime/wording.js'
import { checkCount } from './count-check.js'
import type { Subject } from './feature.js'
import { type Finding, type Findings, notClaimed, orUnclaim, pass, unknown, warn } from './findings.js'
import { checkLogin } from './login-check.js'
import { checkNegentropy } from './negentropy-check.js'
import { checkSearch } from './search-check.js'
import { limitationOf } from './site-checks.js'

/** For clocks that differ, and relays that drop what has expired every few seconds. */
const EXPIRY_GRACE = 30

function judgeAuthRequired({ sample: { first, neededLogin }, document }: Subject): Finding {
  if (limitationOf(document).auth_required !== true)
    return unknown('The document does not say that a login is required.')
  if (first.events.length === 0) {
    const isDemanded = neededLogin || readRefusal(first.reason).scope === 'key'
    return isDemanded
      ? pass('It refused a request before the login.')
      : unknown('Nothing came, and no login was demanded.')
  }
  const came = 'they came, though limitation.auth_required says that nothing is served then'
  return warn('for events without logging in', came, 'Set it to false, and restricted_writes to true if writers log in')
}

function judgeExpired({ relay, document, startedAt }: Subject): Finding {
  const expired = [...relay.seen.values()].filter(
    (event) => (expirationOf(event) ?? Infinity) < startedAt - EXPIRY_GRACE,
  )
  // strfry keeps the last event that it stored, expired or not, until another comes.
  const excused = Number(/strfry/i.test(claimsOf(document).software ?? ''))
  if (!expired[0] || expired.length <= excused)
    return unknown('No expired event came. Only an audit that writes can show that they are dropped.')
  const came = `${plural(expired.length, 'expired event')} came, such as ${expired[0].id}`
  return warn('for its events', came, orUnclaim('Stop serving an event at its expiration', 40))
}

/** The optional NIPs that reading can try. One that is not claimed is not tried: some relays hang up on an unknown verb. */
export async function checkClaims(subject: Subject): Promise<Findings> {
  const ifClaimed = async (nip: number, check: (subject: Subject) => Finding | Promise<Finding>): Promise<Finding> =>
    subject.claimed.includes(nip) ? await check(subject) : notClaimed(nip)
  return {
    'auth-required': judgeAuthRequired(subject),
    search: await ifClaimed(50, checkSearch),
    count: await ifClaimed(45, checkCount),
    negentropy: await ifClaimed(77, checkNegentropy),
    // Last of those that ask, since a false login may end the connection.
    auth: await checkLogin(subject),
    expiration: await ifClaimed(40, judgeExpired),
  }
}
