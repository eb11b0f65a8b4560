// Whether an event matches a search, and how well. The index only proposes events: this has the last word.
import type { NostrEvent } from '../event.js'
import { type Document, documentOf, PROFILE } from './document.js'
import type { SearchQuery, Term } from './query.js'

/** How well a profile matches, from 0 to 1. */
export const PROFILE_MATCH = { key: 1, wholeName: 1, startOfName: 0.97, name: 0.95, text: 0 }
/** The parts of any other event's match, which add up to 1. */
export const TEXT_MATCH = { heading: 0.35, inARow: 0.35, density: 0.3 }
/** A text of so many words must have a term twice to be as much about it as a very short one. */
const USUAL_LENGTH = 40

function standsAt(words: string[], at: number, wanted: string[], mayGoOn: boolean): boolean {
  const last = wanted.length - 1
  return wanted.every((word, index) =>
    mayGoOn && index === last ? words[at + index]?.startsWith(word) : words[at + index] === word,
  )
}

function occurrences(words: string[], wanted: string[]): number {
  const first = wanted[0] as string
  let count = 0
  for (let at = words.indexOf(first); at >= 0; at = words.indexOf(first, at + 1)) {
    if (standsAt(words, at, wanted, false)) count++
  }
  return count
}

const timesIn = ({ words, hashtags }: Document, term: Term): number =>
  term.hashtag === undefined ? occurrences(words, term.words) : Number(hashtags.includes(term.hashtag))

function matchProfile(terms: Term[], profile: Document): number | undefined {
  const { headings: names, address = [] } = profile
  const isInName = ({ words, hashtag }: Term): boolean =>
    hashtag === undefined &&
    (names.some((name) => name.some((_, at) => standsAt(name, at, words, true))) ||
      (words.length > 1 && standsAt(address, 0, words, true)))
  const others = terms.filter((term) => !isInName(term))
  if (others.some((term) => timesIn(profile, term) === 0)) return undefined
  if (others.length > 0) return PROFILE_MATCH.name * (1 - others.length / terms.length)
  const typed = terms.flatMap(({ words }) => words)
  const begun = [...names, address].filter((name) => standsAt(name, 0, typed, true))
  if (begun.some((name) => name.join() === typed.join())) return PROFILE_MATCH.wholeName
  return begun.length > 0 ? PROFILE_MATCH.startOfName : PROFILE_MATCH.name
}

function matchText(terms: Term[], text: Document): number | undefined {
  let sum = 0
  for (const term of terms) {
    const times = timesIn(text, term)
    if (times === 0) return undefined
    sum += (TEXT_MATCH.density * times) / (times + 1 + text.words.length / USUAL_LENGTH)
    if (text.headings.some((heading) => occurrences(heading, term.words) > 0)) sum += TEXT_MATCH.heading
  }
  const typed = terms.flatMap(({ words }) => words)
  return sum / terms.length + (terms.length > 1 && occurrences(text.words, typed) > 0 ? TEXT_MATCH.inARow : 0)
}

/** From 0 to 1, or undefined if it does not match. */
export function matchOf(query: SearchQuery, event: NostrEvent, document: Document): number | undefined {
  if (query.terms.length === 0) return undefined
  if (event.kind !== PROFILE) return matchText(query.terms, document)
  if (query.person) return query.person === event.pubkey ? PROFILE_MATCH.key : undefined
  return matchProfile(query.terms, document)
}

/** A live event is read once, however many subscriptions search it. */
const documents = new WeakMap<NostrEvent, Document | undefined>()

export function matchesSearch(query: SearchQuery, event: NostrEvent): boolean {
  if (!documents.has(event)) documents.set(event, documentOf(event))
  const document = documents.get(event)
  return document !== undefined && matchOf(query, event, document) !== undefined
}
