import type { Filter } from 'nostr-tools/filter'
import type { NostrEvent } from '../../../nostr/event.js'
import { type Attempt, judgeFeature, judgeUnanswered, type Subject } from './feature.js'
import { byAbsence, type Finding, fail, orUnclaim, pass, sentence, unknown, warn } from './findings.js'
import { ABSENT } from './sample.js'

const CHANGE = orUnclaim('Switch negentropy on', 77)
/** NIP-77's opening for a side that holds nothing: one range up to infinity, with an empty list of ids. */
const HOLDING_NOTHING = '6100000200'

/** `held` is an event that the filter matches. The reply to this opening lists the ids that the relay has. */
async function tryNegentropy(subject: Subject, filter: Filter, held?: NostrEvent): Promise<Attempt | undefined> {
  const asked = ['NEG-OPEN', filter]
  const got = await subject.relay.ask('NEG-OPEN', [filter, HOLDING_NOTHING])
  if (got.message?.type !== 'NEG-MSG') return judgeUnanswered(subject, asked, got, CHANGE)
  const payload = got.message.payload.toLowerCase()
  if (!/^6[0-9a-f](?:[0-9a-f]{2})*$/.test(payload)) {
    return { ...fail(asked, 'the NEG-MSG held no negentropy message in hex', CHANGE), isFalse: true }
  }
  if (!held) return undefined
  if (payload.includes(held.id)) return pass('NEG-OPEN was answered with the id of an event that it holds.')
  // Another version of the protocol, or fingerprints in place of the list, would take a further round.
  const isEmpty = payload === '61' || payload === HOLDING_NOTHING
  if (!isEmpty) return unknown(sentence(asked, 'the answer did not list the event'))
  return byAbsence(warn(asked, 'the answer was empty, though it had just sent such an event', CHANGE))
}

export function checkNegentropy(subject: Subject): Promise<Finding> {
  const { scope, lasting } = subject.sample
  const [held] = lasting
  const { id = ABSENT.hex, pubkey = ABSENT.hex, kind = 1, created_at: at = 1 } = held ?? {}
  const around = { since: Math.max(at - 1, 0), until: at + 1 }
  return judgeFeature(subject.relay, [
    () => tryNegentropy(subject, { ...scope, ids: [id] }, held),
    () => tryNegentropy(subject, { authors: [pubkey], kinds: [kind], ...around }, held),
  ])
}
