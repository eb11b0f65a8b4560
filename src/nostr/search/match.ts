// Whether an event matches a search, and how well. The index only proposes events: this has the last word.
import type { NostrEvent } from '../event.js'
import { type Document, documentOf, PROFILE } from './document.js'
import type { SearchQuery, Term } from './query.js'
import { inARow, NO_WORDS, type Words } from './words.js'

/** How well a profile matches, from 0 to 1. A match in its text alone is 0. */
export const PROFILE_MATCH = { key: 1, wholeName: 1, startOfName: 0.97, name: 0.95 }
/** The parts of any other event's match, which add up to 1. */
export const TEXT_MATCH = { heading: 0.35, inARow: 0.35, density: 0.3 }
/** A text of so many characters must have a term twice to be as much about it as a very short one. */
const USUAL_LENGTH = 240

function timesIn({ words, hashtags }: Document, term: Term): number {
  if (term.hashtag !== undefined) return Number(hashtags.includes(term.hashtag))
  let count = 0
  for (let at = words.indexOf(term.words); at >= 0; at = words.indexOf(term.words, at + term.words.length - 1)) count++
  return count
}

/** Matches where the last word goes on. */
const begun = (words: Words): string => words.trimEnd()

const typedOf = (terms: Term[]): Words => inARow(terms.map(({ words }) => words))

function matchProfile(terms: Term[], profile: Document): number | undefined {
  const { headings: names, address = NO_WORDS } = profile
  const isInName = ({ words, hashtag }: Term): boolean =>
    hashtag === undefined &&
    (names.some((name) => name.includes(begun(words))) ||
      (words.trim().includes(' ') && address.startsWith(begun(words))))
  const others = terms.filter((term) => !isInName(term))
  if (others.some((term) => timesIn(profile, term) === 0)) return undefined
  if (others.length > 0) return PROFILE_MATCH.name * (1 - others.length / terms.length)
  const typed = typedOf(terms)
  const whole = [...names, address]
  if (whole.includes(typed)) return PROFILE_MATCH.wholeName
  return whole.some((name) => name.startsWith(begun(typed))) ? PROFILE_MATCH.startOfName : PROFILE_MATCH.name
}

function matchText(terms: Term[], text: Document): number | undefined {
  let sum = 0
  for (const term of terms) {
    const times = timesIn(text, term)
    if (times === 0) return undefined
    sum += (TEXT_MATCH.density * times) / (times + 1 + text.words.length / USUAL_LENGTH)
    if (text.headings.some((heading) => heading.includes(term.words))) sum += TEXT_MATCH.heading
  }
  return sum / terms.length + (terms.length > 1 && text.words.includes(typedOf(terms)) ? TEXT_MATCH.inARow : 0)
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
