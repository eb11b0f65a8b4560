// The keys under which the index lists an event, and those that a query looks up. Every event that matches a query has
// all of its keys. The converse need not hold: a key is a hash of 48 bits, and knows nothing of the order of words.
import { BETWEEN_FIELDS, type Document } from '../../nostr/search/document.js'
import type { SearchQuery, Term } from '../../nostr/search/query.js'
import { hasUnspaced, listOf, type Words } from '../../nostr/search/words.js'

/** Profiles have keys of their own, so that the start of a name reads no list of a common word. */
const SEEDS = { text: 1, profile: 2 }
/** The starts of a name have keys up to this length, which is all that a query looks up of a word. */
const LONGEST_START = 10
const MOST_QUERY_KEYS = 12
const MENTION = / n(?:pub|profile)1\w{58,}/g
/** No script that lacks spaces has a letter below this. */
const FIRST_UNSPACED = 0xe00

/** Of a part of a text, so that indexing makes no string for each word. */
function hashOf(seed: number, text: string, start = 0, end = text.length): number {
  let high = Math.imul(seed, 0x9e3779b1)
  let low = ~high
  for (let at = start; at < end; at++) {
    const unit = text.charCodeAt(at)
    high = Math.imul(high ^ unit, 0x85ebca6b)
    high ^= high >>> 15
    low = Math.imul(low ^ unit, 0xc2b2ae35)
    low ^= low >>> 13
  }
  return (Math.imul(high, 0x27d4eb2f) >>> 0) * 2 ** 16 + (Math.imul(low, 0x165667b1) >>> 16)
}

type TakePart = (start: number, end: number) => void

function eachWord(words: Words, take: TakePart): void {
  for (let start = 1, end = 1; end < words.length; end++) {
    if (words.charCodeAt(end) !== 32) continue
    if (words[start] !== BETWEEN_FIELDS) take(start, end)
    start = end + 1
  }
}

/** Each word, and each pair of letters without a space: one such letter is in too many texts to narrow a search. */
function eachWordAndPair(words: Words, take: TakePart): void {
  let letterAt = 0
  eachWord(words, (start, end) => {
    const isLetter = words.charCodeAt(start) >= FIRST_UNSPACED && hasUnspaced(words.slice(start, end))
    if (isLetter && letterAt > 0) take(letterAt, end)
    take(start, end)
    letterAt = isLetter ? start : 0
  })
}

/** Repeats are among them. `isStrong` marks a key of a name, a title or a hashtag. */
export function eachKeyOf(
  { headings, words, hashtags }: Document,
  isProfile: boolean,
  take: (key: number, isStrong: boolean) => void,
): void {
  const seed = isProfile ? SEEDS.profile : SEEDS.text
  if (isProfile) {
    eachWord(words, (start, end) => take(hashOf(seed, words, start, Math.min(end, start + LONGEST_START)), false))
    for (const name of headings) {
      eachWord(name, (start, end) => {
        for (let to = Math.min(end, start + LONGEST_START); to > start; to--) take(hashOf(seed, name, start, to), true)
      })
    }
  } else {
    eachWordAndPair(words, (start, end) => take(hashOf(seed, words, start, end), false))
    for (const heading of headings)
      eachWordAndPair(heading, (start, end) => take(hashOf(seed, heading, start, end), true))
  }
  for (const hashtag of hashtags) take(hashOf(seed, `#${hashtag}`), false)
}

function textsOf({ words, hashtag }: Term, isProfile: boolean): string[] {
  if (hashtag !== undefined) return [`#${hashtag}`]
  if (isProfile) {
    const starts = listOf(words).map((word) => word.slice(0, LONGEST_START))
    // The last of several words may be the start of an address's domain, which has no key.
    return starts.length > 1 ? starts.slice(0, -1) : starts
  }
  const texts: string[] = []
  eachWordAndPair(words, (start, end) => texts.push(words.slice(start, end)))
  const paired = texts.filter((text) => text.includes(' ')).flatMap((pair) => pair.split(' '))
  return texts.filter((text) => !paired.includes(text))
}

/** The longest first, which are likely to be the rarest. */
export function keysFor({ terms }: SearchQuery, isProfile: boolean): number[] {
  return [...new Set(terms.flatMap((term) => textsOf(term, isProfile)))]
    .sort((a, b) => b.length - a.length)
    .slice(0, MOST_QUERY_KEYS)
    .map((text) => hashOf(isProfile ? SEEDS.profile : SEEDS.text, text))
}

/** 32 bits that copies of one text share, whatever their case and punctuation, and whomever they mention. */
export const fingerprintOf = ({ words }: Document): number => hashOf(SEEDS.text, words.replace(MENTION, '')) >>> 0
