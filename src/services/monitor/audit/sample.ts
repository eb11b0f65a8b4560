import type { Filter } from 'nostr-tools/filter'
import { expirationOf, kindClass, type NostrEvent } from '../../../nostr/event.js'
import { causeOfRefusal } from '../../../relay-client/refusal.js'
import { type Finding, sentence, unknown } from './findings.js'
import type { Answer, Asking } from './interview.js'

/** Below the smallest page cap in use. */
export const SAMPLE_SIZE = 50
/** Nobody has this key, id or kind. */
export const ABSENT = { hex: 'f'.repeat(64), kind: 39_166 }
/** For relays that refuse a broad filter, or answer it with nothing. Some take three kinds at most. */
const SCOPES: Filter[] = [{}, { kinds: [1, 6, 7] }, { kinds: [0, 3, 10002] }]

/** The relay's own newest events, against which its other answers are judged. */
export interface Sample {
  /** The filter that got them, without its limit. */
  scope: Filter
  answer: Answer
  /** Those that will still be there in a minute, unless there are no others. Newest first. */
  lasting: NostrEvent[]
  /** The first answer, from before any login. */
  first: Answer
  /** A request was refused for want of a login, and served after one. */
  neededLogin: boolean
}

const isLasting = (event: NostrEvent): boolean =>
  kindClass(event.kind) === 'regular' && expirationOf(event) === undefined

export async function takeSample(relay: Asking): Promise<Sample> {
  let best: Pick<Sample, 'scope' | 'answer'> | undefined
  let first: Answer | undefined
  let isLoggedIn = false
  let neededLogin = false
  for (const scope of SCOPES) {
    const filter = { ...scope, limit: SAMPLE_SIZE }
    let answer = await relay.read(filter)
    first ??= answer
    // Some relays hold requests, or show nothing, until the login that they have offered.
    const mayWantLogin =
      answer.end === 'refused' ? causeOfRefusal(answer.reason) === 'auth' : answer.events.length === 0
    if (mayWantLogin && relay.hasChallenged && !isLoggedIn) {
      isLoggedIn = true
      await relay.logIn()
      const wasRefused = answer.end === 'refused'
      answer = await relay.read(filter)
      neededLogin = wasRefused && isServed(answer)
    }
    if (best?.answer.end !== 'answered' || answer.events.length > 0) best = { scope, answer }
    if (answer.events.length > 0) break
  }
  const { scope, answer } = best as NonNullable<typeof best>
  const events = answer.events.toSorted((a, b) => b.created_at - a.created_at)
  const lasting = events.some(isLasting) ? events.filter(isLasting) : events
  return { scope, answer, first: first ?? answer, neededLogin, lasting }
}

export const NO_SAMPLE = unknown('The relay showed too few events to try this with.')

/** For an answer that shows neither right nor wrong. */
export const unanswered = (asked: object, { came }: Answer): Finding => unknown(sentence(asked, came))

/** Whether the events that came can be judged. */
export const isServed = ({ end }: Answer): boolean => end === 'answered' || end === 'cut'
