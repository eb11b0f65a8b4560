import { randomUUID } from 'node:crypto'
import { makeAuthEvent } from 'nostr-tools/nip42'
import { causeOfRefusal, readRefusal } from '../../../relay-client/refusal.js'
import { plainText } from '../../../runtime/text.js'
import { type Subject, saysItLacksIt } from './feature.js'
import { type Finding, fail, notClaimed, orUnclaim, pass, sentence, unknown, warn } from './findings.js'
import type { Answer } from './interview.js'
import { repeated } from './repetition.js'
import { unanswered } from './sample.js'

const CHANGE = orUnclaim('Send a challenge, and take only a kind 22242 that names it and this URL', 42)
const FALSELY = 'to log in with a made-up challenge'
/** Many relays challenge only when they are asked for private messages. */
const MESSAGES = { kinds: [4, 1059], limit: 1 }

const demandsLogin = ({ reason }: Answer): boolean => causeOfRefusal(reason) === 'auth'
/** strfry puts `error:` before every reason, so the words count before the prefix. */
const findsFault = (reason: string): boolean =>
  /\b(?:challenge|signature|relay tag|\w*url)\b/i.test(reason) || causeOfRefusal(reason) === 'unfit'

/** It passes if the relay found the fault. */
async function tryFalseLogin({ url, relay, signer }: Subject): Promise<Finding> {
  // Once a key is logged in, a relay need not look at its AUTH again.
  const isLoggedIn = relay.isLoggedIn
  const got = await relay.submit('AUTH', await signer.sign(makeAuthEvent(url, randomUUID())))
  if (got.end === 'answered' && !isLoggedIn) return fail(FALSELY, 'the login was accepted', CHANGE)
  if (saysItLacksIt(got)) return fail(FALSELY, got.came, CHANGE)
  const isChecked = got.end === 'refused' && (findsFault(got.reason) || readRefusal(got.reason).scope !== 'now')
  return (isChecked ? pass : unknown)(sentence(FALSELY, got.came || 'it was accepted, from a key that was logged in'))
}

async function checkUnchallenged(subject: Subject, provoked: Answer): Promise<Finding> {
  const { relay } = subject
  const judge = (got: Answer): Finding =>
    demandsLogin(got) && !relay.hasChallenged
      ? fail(MESSAGES, `${got.came}, and no challenge had come to log in with`, CHANGE)
      : unanswered(MESSAGES, got)
  if (demandsLogin(provoked)) return repeated(relay, async () => judge(await relay.read(MESSAGES)), judge(provoked))
  const finding = await repeated(relay, () => tryFalseLogin(subject))
  return finding.outcome === 'fail'
    ? finding
    : unknown('It sent no challenge, and may send one only to those who write.')
}

/** NIP-42 is confirmed only if a login was seen to matter, or to be checked. */
export async function checkLogin(subject: Subject): Promise<Finding> {
  const { url, relay, sample, claimed } = subject
  if (!claimed.includes(42) && !relay.hasChallenged && !demandsLogin(sample.first)) return notClaimed(42)
  if (sample.neededLogin) return pass('It refused a request, and served it once a new key had logged in.')
  if (!relay.hasChallenged) {
    const provoked = await relay.read(MESSAGES)
    if (demandsLogin(provoked)) await relay.awaitChallenge()
    if (!relay.hasChallenged) return checkUnchallenged(subject, provoked)
  }
  const falsely = await repeated(relay, () => tryFalseLogin(subject))
  if (falsely.outcome === 'fail') return falsely
  const { accepted, reason } = await relay.logIn()
  if (accepted === null) return unknown(`A login got no verdict: ${reason}.`)
  if (accepted) {
    if (falsely.outcome === 'pass') return pass('It refused a login with a made-up challenge, and took a right one.')
    return unknown(`A new key could log in, but nothing showed that a login is checked. ${falsely.seen}`)
  }
  const said = `"${plainText(reason, 120)}"`
  // A relay that knows itself under another name is right to refuse this one.
  if (findsFault(reason) && causeOfRefusal(reason) !== 'restricted') {
    return warn(
      `to log in to ${url}`,
      `a right login was refused with ${said}`,
      "Check the relay's own URL in its settings",
    )
  }
  const isToldApart = falsely.outcome === 'pass' && readRefusal(reason).scope === 'key' && !falsely.seen.includes(said)
  return isToldApart
    ? pass(`It told a right login from a false one, and did not let a new key in: ${said}.`)
    : unknown(`It did not let a new key in: ${said}.`)
}
