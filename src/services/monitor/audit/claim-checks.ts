import { makeAuthEvent } from 'nostr-tools/nip42'
import { expirationOf, type NostrEvent } from '../../../nostr/event.js'
import { claimsOf, type Nip11 } from '../../../nostr/nip11.js'
import type { Signer } from '../../../nostr/signer.js'
import { causeOfRefusal } from '../../../relay-client/refusal.js'
import { plainText } from '../../../runtime/text.js'
import { plural } from '../../../runtime/wording.js'
import { type Finding, type Findings, fail, notClaimed, orUnclaim, pass, unknown } from './findings.js'
import { type Answer, type Asking, isAboutUs } from './interview.js'
import { isServed, type Sample, unanswered } from './sample.js'
import { limitationOf } from './site-checks.js'

const NO_EVENT = 'f'.repeat(64)
const NO_WORD = 'zqxjkvwpfgh'
/** NIP-77's opening for a side that holds nothing: one range up to infinity, with an empty list of ids. */
const HOLDING_NOTHING = '6100000200'
/** For clocks that differ, and relays that drop what has expired every few seconds. */
const EXPIRY_GRACE = 30
const LACKS_IT =
  /\b(?:unknown|unsupported|unrecogni[sz]ed|disabled|not (?:supported|implemented|enabled)|does not support)\b/i

export interface Subject {
  url: string
  relay: Asking
  sample: Sample
  signer: Signer
  claimed: number[]
  document: Nip11 | null
  startedAt: number
}

/** For a request that a claimed NIP allows, and that got no proper answer. */
async function judgeUnanswered(
  { relay, sample }: Subject,
  asked: object,
  got: Answer,
  change: string,
): Promise<Finding> {
  // Silence counts only from a relay that goes on answering what it does know.
  const isIgnored = got.end === 'silent' && isServed(await relay.read({ ...sample.scope, limit: 1 }))
  const isRefused = got.end === 'refused' && (LACKS_IT.test(got.reason) || (isServed(sample.answer) && !isAboutUs(got)))
  return isIgnored || isRefused ? fail(asked, got.came, change) : unanswered(asked, got)
}

async function checkCount(subject: Subject): Promise<Finding> {
  const { relay, sample } = subject
  const [event] = sample.lasting
  // By author and kind, since relays count little else.
  const filter = { authors: [event?.pubkey ?? NO_EVENT], kinds: [event?.kind ?? 1] }
  const asked = ['COUNT', filter]
  const got = await relay.ask('COUNT', [filter])
  const change = orUnclaim('Answer COUNT with the number of events that match', 45)
  if (got.end === 'answered' && got.message?.type !== 'COUNT') return fail(asked, 'it was answered as a REQ', change)
  if (got.message?.type !== 'COUNT') return judgeUnanswered(subject, asked, got, change)
  const { count } = got.message
  if (count === undefined) return pass('COUNT is answered, with an estimate.')
  const least = sample.lasting.filter(({ pubkey, kind }) => pubkey === event?.pubkey && kind === event.kind).length
  // Half, since one of them may just have been deleted.
  if (count >= least / 2) return pass(`COUNT is answered: ${count} for one author and kind.`)
  return fail(asked, `the count was ${count}, though it had just sent ${plural(least, 'such event')}`, change)
}

/** The longest plain word of each of two notes, from the oldest on: an index may lag, and leaves common words out. */
function wordsToSeek(events: NostrEvent[]): string[] {
  const longest = events.toReversed().flatMap(({ kind, content }) => {
    const words = kind === 1 ? content.split(/\s+/).filter((word) => /^[a-z]{6,20}$/i.test(word)) : []
    return words.sort((a, b) => b.length - a.length)[0]?.toLowerCase() ?? []
  })
  return [...new Set(longest)].slice(0, 2)
}

async function checkSearch(subject: Subject): Promise<Finding> {
  const { relay, sample } = subject
  const change = orUnclaim('Serve just the events that match the search', 50)
  const filter = { ...sample.scope, search: NO_WORD, limit: 5 }
  const got = await relay.read(filter)
  if (!isServed(got)) return judgeUnanswered(subject, filter, got, change)
  // A search by meaning finds something for any word, but not simply the newest events.
  const newest = sample.answer.events[0]?.created_at ?? Infinity
  const isNewest = ({ id, created_at }: NostrEvent): boolean =>
    created_at > newest || sample.answer.events.some((event) => event.id === id)
  if (got.events.length > 0 && got.events.every(isNewest)) {
    return fail(filter, 'its newest events came, as if there were no search', change)
  }
  const words = wordsToSeek(sample.lasting)
  for (const search of words) {
    const found = await relay.read({ ...filter, search })
    if (!isServed(found)) return unanswered({ ...filter, search }, found)
    if (found.events.length > 0) return pass(`A search for "${search}" found events.`)
  }
  if (words.length < 2) return unknown('A made-up word found nothing, and its notes had too few real ones to seek.')
  return fail(`for "${words.join('", then "')}" by search`, 'nothing came, though its notes have those words', change)
}

async function checkNegentropy(subject: Subject): Promise<Finding> {
  const { relay, sample } = subject
  const filter = { ...sample.scope, ids: [sample.lasting[0]?.id ?? NO_EVENT] }
  const asked = ['NEG-OPEN', filter]
  const got = await relay.ask('NEG-OPEN', [filter, HOLDING_NOTHING])
  const change = orUnclaim('Switch negentropy on', 77)
  if (got.message?.type !== 'NEG-MSG') return judgeUnanswered(subject, asked, got, change)
  if (/^6[0-9a-f](?:[0-9a-f]{2})*$/i.test(got.message.payload)) return pass('NEG-OPEN is answered.')
  return fail(asked, 'the NEG-MSG held no negentropy message in hex', change)
}

async function checkAuth(subject: Subject): Promise<Finding> {
  const { url, relay, sample, signer, claimed } = subject
  const change = orUnclaim('Send a challenge, and take a kind 22242 that names it and this URL', 42)
  if (!claimed.includes(42) && !relay.hasChallenged && causeOfRefusal(sample.first.reason) !== 'auth')
    return notClaimed(42)
  // Many relays challenge only when they are asked for private messages.
  const provoked = relay.hasChallenged ? sample.first : await relay.read({ kinds: [4, 1059], limit: 1 })
  if (relay.hasChallenged) {
    const { accepted, reason } = await relay.logIn()
    if (accepted) return pass('A new key could log in.')
    if (accepted === null) return unknown(`A login got no verdict: ${reason}.`)
    const said = `"${plainText(reason, 120)}"`
    if (!/^\W*(?:error|invalid)\b|\b(?:url|challenge|signature)\b/i.test(reason) || /restricted/i.test(reason)) {
      return pass(`It read the login, and did not let a new key in: ${said}.`)
    }
    return fail(
      `to log in to ${url}`,
      `a correct login was refused with ${said}`,
      `Check the relay's own URL in its settings`,
    )
  }
  if (causeOfRefusal(provoked.reason) === 'auth')
    return fail('for events', `${provoked.came}, with no challenge`, change)
  const asked = 'to log in with a made-up challenge'
  const got = await relay.submit('AUTH', await signer.sign(makeAuthEvent(url, 'relaysonde-audit')))
  if (got.end === 'answered') return fail(asked, 'the login was accepted', change)
  if (got.end === 'refused' && LACKS_IT.test(got.reason)) return fail(asked, got.came, change)
  return unknown('It sent no challenge, and may send one only to those who write.')
}

function judgeAuthRequired({ sample: { first }, document }: Subject): Finding {
  if (limitationOf(document).auth_required !== true)
    return unknown('The document does not say that a login is required.')
  if (first.events.length === 0) return pass('Nothing was served before a login.')
  const came = 'they came, though limitation.auth_required says that nothing is served then'
  return fail('for events without logging in', came, 'Set it to false, and restricted_writes to true if writers log in')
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
  return fail('for its events', came, orUnclaim('Stop serving an event at its expiration', 40))
}

/** The optional NIPs that reading can try. One that is not claimed is not tried: some relays hang up on an unknown verb. */
export async function checkClaims(subject: Subject): Promise<Findings> {
  const ifClaimed = async (nip: number, check: (subject: Subject) => Finding | Promise<Finding>): Promise<Finding> =>
    subject.claimed.includes(nip) ? await check(subject) : notClaimed(nip)
  return {
    'auth-required': judgeAuthRequired(subject),
    auth: await checkAuth(subject),
    search: await ifClaimed(50, checkSearch),
    count: await ifClaimed(45, checkCount),
    negentropy: await ifClaimed(77, checkNegentropy),
    expiration: await ifClaimed(40, judgeExpired),
  }
}
