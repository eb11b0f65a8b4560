// The keys under which the index lists an event, and those that a query looks up. Every event that matches a query has
// all of its keys. The converse need not hold: a key is a hash of 48 bits, and knows nothing of the order of words.
import type { Document } from '../../nostr/search/document.js'
import type { SearchQuery, Term } from '../../nostr/search/query.js'
import { isUnspaced } from '../../nostr/search/words.js'

/** Profiles have keys of their own, so that the start of a name reads no list of a common word. */
const SEEDS = { text: 1, profile: 2 }
/** The starts of a name have keys up to this length, which is all that a query looks up of a word. */
const LONGEST_START = 10
const MOST_QUERY_KEYS = 12
const MENTION = /^n(?:pub|profile)1/

function hashOf(text: string, seed: number): number {
  let high = Math.imul(seed, 0x9e3779b1)
  let low = ~high
  for (let at = 0; at < text.length; at++) {
    const unit = text.charCodeAt(at)
    high = Math.imul(high ^ unit, 0x85ebca6b)
    high ^= high >>> 15
    low = Math.imul(low ^ unit, 0xc2b2ae35)
    low ^= low >>> 13
  }
  return (Math.imul(high, 0x27d4eb2f) >>> 0) * 2 ** 16 + (Math.imul(low, 0x165667b1) >>> 16)
}

/** Each word, and each pair of letters without a space: one such letter is in too many texts to narrow a search. */
function eachTextKey(words: string[], take: (text: string) => void): void {
  let before = ''
  for (const word of words) {
    const letter = isUnspaced(word) ? word : ''
    if (before && letter) take(before + letter)
    if (word) take(word)
    before = letter
  }
}

/** Repeats are among them. `isStrong` marks a key of a name, a title or a hashtag. */
export function eachKeyOf(
  { headings, words, hashtags }: Document,
  isProfile: boolean,
  take: (key: number, isStrong: boolean) => void,
): void {
  if (isProfile) {
    for (const word of words) if (word) take(hashOf(word.slice(0, LONGEST_START), SEEDS.profile), false)
    for (const word of headings.flat()) {
      for (let length = Math.min(word.length, LONGEST_START); length > 0; length--) {
        take(hashOf(word.slice(0, length), SEEDS.profile), true)
      }
    }
  } else {
    eachTextKey(words, (text) => take(hashOf(text, SEEDS.text), false))
    for (const heading of headings) eachTextKey(heading, (text) => take(hashOf(text, SEEDS.text), true))
  }
  for (const hashtag of hashtags) take(hashOf(`#${hashtag}`, isProfile ? SEEDS.profile : SEEDS.text), false)
}

function textsOf({ words, hashtag }: Term, isProfile: boolean): string[] {
  if (hashtag !== undefined) return [`#${hashtag}`]
  // The last of several words may be the start of an address's domain, which has no key.
  if (isProfile) return words.slice(0, Math.max(1, words.length - 1)).map((word) => word.slice(0, LONGEST_START))
  const texts: string[] = []
  eachTextKey(words, (text) => texts.push(text))
  return texts.filter((text) => !isUnspaced(text) || !texts.some((pair) => pair !== text && pair.includes(text)))
}

/** The longest first, which are likely to be the rarest. */
export function keysFor({ terms }: SearchQuery, isProfile: boolean): number[] {
  return [...new Set(terms.flatMap((term) => textsOf(term, isProfile)))]
    .sort((a, b) => b.length - a.length)
    .slice(0, MOST_QUERY_KEYS)
    .map((text) => hashOf(text, isProfile ? SEEDS.profile : SEEDS.text))
}

/** 32 bits that copies of one text share, whatever their case and punctuation, and whomever they mention. */
export function fingerprintOf({ words }: Document): number {
  let fingerprint = 0
  for (const word of words) {
    if (word.length < 60 || !MENTION.test(word)) fingerprint = hashOf(word, fingerprint) >>> 0
  }
  return fingerprint
}
