import { type Filter, matchFilter } from 'nostr-tools/filter'
import { count as counted, plural } from '../../../runtime/wording.js'
import { type Attempt, judgeFeature, judgeUnanswered, type Subject } from './feature.js'
import { byAbsence, type Finding, fail, orUnclaim, pass, sentence, unknown } from './findings.js'
import { ABSENT, SAMPLE_SIZE } from './sample.js'

const CHANGE = orUnclaim('Answer COUNT with the number of events that match', 45)
/** So few that an estimate has no reason to miss them. */
const IDS = 3

/** `most` is how many events can match at all. A relay may count events that it does not show, so nothing else bounds it. */
async function tryCount(subject: Subject, filter: Filter, most = Infinity): Promise<Attempt | undefined> {
  const { relay, sample } = subject
  const asked = ['COUNT', filter]
  const got = await relay.ask('COUNT', [filter])
  if (got.message?.type === 'EOSE') return fail(asked, 'it was answered as a REQ', CHANGE)
  if (got.message?.type !== 'COUNT') return judgeUnanswered(subject, asked, got, CHANGE)
  const { count } = got.message
  if (count === undefined) return unknown(sentence(asked, 'no exact count came'))
  const came = `the count was ${counted(count)}`
  if (count > most) return { ...fail(asked, `${came}, though no more than ${most} can match`, CHANGE), isFalse: true }

  const least = sample.lasting.filter((event) => matchFilter(filter, event)).length
  if (least === 0) return undefined
  // Half, since one of them may just have been deleted.
  if (count < least / 2) {
    return byAbsence(fail(asked, `${came}, though it had just sent ${plural(least, 'such event')}`, CHANGE))
  }
  const served = count <= least ? least : (await relay.read({ ...filter, limit: SAMPLE_SIZE })).events.length
  const seen = sentence(asked, `${came}, and it sent ${plural(served, 'such event')}`)
  if (count <= served) return pass(seen)
  return served < SAMPLE_SIZE ? unknown(seen) : { ...pass(seen), isRough: true }
}

export function checkCount(subject: Subject): Promise<Finding> {
  const { lasting } = subject.sample
  const { pubkey = ABSENT.hex, kind = 1 } = lasting[0] ?? {}
  const ids = lasting.length > 0 ? lasting.slice(0, IDS).map(({ id }) => id) : [ABSENT.hex]
  const reply = lasting.find(({ tags }) => tags.some(([name]) => name === 'e'))
  const parent = reply?.tags.find(([name]) => name === 'e')?.[1] ?? ABSENT.hex
  return judgeFeature(
    subject.relay,
    [
      () => tryCount(subject, { authors: [pubkey], kinds: [kind] }),
      () => tryCount(subject, { ids }, ids.length),
      () => tryCount(subject, { authors: [ABSENT.hex], kinds: [kind] }, 0),
    ],
    // NIP-45 lets a relay count nothing but a few common filters, of which this is one.
    [() => tryCount(subject, { '#e': [parent], kinds: [reply?.kind ?? 7] })],
  )
}
