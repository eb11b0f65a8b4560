import type { Filter } from 'nostr-tools/filter'
import type { NostrEvent } from '../../../nostr/event.js'
import { type Attempt, judgeFeature, judgeUnanswered, type Subject } from './feature.js'
import { byAbsence, type Finding, fail, orUnclaim, pass, sentence, unknown, warn } from './findings.js'
import { isServed, SAMPLE_SIZE, unanswered } from './sample.js'

const CHANGE = orUnclaim('Serve just the events that match the search', 50)
const NO_WORD = 'zqxjkvwpfgh'
const LIMIT = 10
/** A search by meaning finds something for any word, and fewer events may be in the order of their dates by chance. */
const TELLING = 5

/** The longest plain word of each of two events, from the oldest on: an index may lag, and leaves common words out. */
function wordsToSeek(events: NostrEvent[]): string[] {
  const longest = events.toReversed().flatMap(({ kind, content }) => {
    const text = kind === 0 ? (/"name":\s*"([^"]*)"/.exec(content)?.[1] ?? '') : kind === 1 ? content : ''
    const words = text.split(/\s+/).filter((word) => /^[a-z]{6,20}$/i.test(word))
    return words.sort((a, b) => b.length - a.length)[0]?.toLowerCase() ?? []
  })
  return [...new Set(longest)].slice(0, 2)
}

/** Whether `found` is a run of `plain`. That may begin with events that arrived between the two requests. */
function isUnsearched(found: NostrEvent[], plain: NostrEvent[]): boolean {
  const ids = (events: NostrEvent[]): string => events.map(({ id }) => id).join()
  return ids(plain).includes(ids(found))
}

async function trySearch(subject: Subject, scope: Filter): Promise<Attempt | undefined> {
  const { relay, sample } = subject
  const filter = { ...scope, search: NO_WORD, limit: LIMIT }
  const got = await relay.read(filter)
  if (!isServed(got)) return judgeUnanswered(subject, filter, got, CHANGE)

  let held = sample.lasting.filter(({ kind }) => scope.kinds?.includes(kind) ?? true)
  if (got.events.length > 0 || held.length === 0) {
    const plain = await relay.read({ ...scope, limit: SAMPLE_SIZE })
    if (!isServed(plain)) return unanswered(scope, plain)
    held = plain.events
    if (held.length === 0) return undefined
    if (got.events.length > 0 && isUnsearched(got.events, held)) {
      const came = 'the same events came as without a search, in the same order'
      return got.events.length < TELLING ? undefined : fail(filter, came, CHANGE)
    }
  }
  const words = wordsToSeek(held)
  for (const search of words) {
    const found = await relay.read({ ...filter, search })
    if (!isServed(found)) return unanswered({ ...filter, search }, found)
    const isFound = found.events.some(({ content }) => content.toLowerCase().includes(search))
    if (isFound) return pass(`A search for "${search}" found that word, and a made-up one did not get the same events.`)
  }
  if (words.length < 2) return unknown(sentence(filter, 'its events had too few real words to seek besides'))
  const asked = `for "${words.join('", then "')}" by search in ${JSON.stringify(scope)}`
  return byAbsence(warn(asked, 'no event with the word came, though it holds some', CHANGE))
}

export function checkSearch(subject: Subject): Promise<Finding> {
  const within = (scope: Filter) => (): Promise<Attempt | undefined> => trySearch(subject, scope)
  // Some relays search nothing but profiles.
  return judgeFeature(subject.relay, [within({ kinds: [1] }), within(subject.sample.scope)], [within({ kinds: [0] })])
}
