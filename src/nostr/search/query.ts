// The text of a NIP-50 `search`. It has no syntax that can be wrong: what is not understood is looked for as words.
import { readPubkey } from '../nip19.js'
import { closedUp, hasUnspaced, inARow, listOf, NO_WORDS, type Words, wordsOf } from './words.js'

/** In UTF-16 code units. A pasted link or nprofile fits. */
export const MAX_SEARCH_LENGTH = 500

export interface Term {
  /** These must stand in a row. */
  words: Words
  /** Set if only that hashtag will do. */
  hashtag?: string
}

export interface SearchQuery {
  /** All must match. With none, nothing does. */
  terms: Term[]
  /** The hex key, where the whole text names a person. */
  person?: string
  includesSpam: boolean
}

const PIECE = /["“„«]([^"“”»]*)["“”»]?|[^\s"“”„«»]+/g
/** A link, a time of day and a `nostr:` name have a colon too. */
const EXTENSION = /^(?!nostr:)[a-z][\w-]*:(?!\/\/)\S/i

const segmenter = new Intl.Segmenter(undefined, { granularity: 'word' })

/**
 * What is typed without a space is one term, such as a link. In a script without spaces it may be several words, which
 * a dictionary tells apart. A lone letter stays with its neighbour: it is an ending, or the dictionary lacks the word.
 */
function termsOf(piece: string): Term[] {
  const words = wordsOf(piece)
  if (piece.startsWith('#')) return [{ words, hashtag: closedUp(words) }]
  if (piece.includes('/') || !hasUnspaced(words)) return [{ words }]
  const terms: Term[] = []
  for (const { segment } of segmenter.segment(piece.normalize('NFKC'))) {
    const [last, next] = [terms.at(-1), wordsOf(segment)]
    if (last && [last.words, next].some((each) => listOf(each).length < 2)) last.words = inARow([last.words, next])
    else terms.push({ words: next })
  }
  return terms
}

/** Undefined where nothing is asked for: the text is blank, or has only extensions. */
export function parseSearch(text: string): SearchQuery | undefined {
  const pieces = [...text.matchAll(PIECE)]
  const asked = pieces.filter(([piece]) => !EXTENSION.test(piece))
  const [first, second] = asked
  if (!first) return undefined
  const terms = asked.flatMap(([piece, quoted]) => (quoted === undefined ? termsOf(piece) : { words: wordsOf(quoted) }))
  return {
    terms: terms.filter(({ words }) => words !== NO_WORDS),
    person: second ? undefined : readPubkey(first[0].replace(/^@/, '')),
    includesSpam: pieces.some(([piece]) => piece.toLowerCase() === 'include:spam'),
  }
}
