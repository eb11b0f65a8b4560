// Text as words. Events and queries go through the same steps, so whatever is folded away is equal in both.

/**
 * Words in lower case and without accents, with one space before and after each: " rye bread ". So `includes` finds a
 * word or a phrase, and no list of them need be made. `NO_WORDS` is the text that has none.
 */
export type Words = string

export const NO_WORDS: Words = ' '

/** Scripts that put no space between words, or none before a word's endings. Each of their letters counts as a word. */
const UNSPACED = `[${['Han', 'Hiragana', 'Katakana', 'Hangul', 'Thai', 'Lao', 'Khmer', 'Myanmar']
  .map((script) => `\\p{sc=${script}}`)
  .join('')}ー]`
const ANY_UNSPACED = new RegExp(UNSPACED, 'u')
const WORD_BY_ITSELF = new RegExp(`${UNSPACED}|\\p{Extended_Pictographic}|\\p{RI}{2}`, 'gu')
const NO_LETTER = new RegExp(`(?!${UNSPACED})[^\\p{L}\\p{N}\\p{M}\\p{Extended_Pictographic}\\p{RI} ]`, 'gu')
/** Most text is ASCII but for a few such stretches, and only they need the slow steps. */
const NOT_ASCII = /[\x80-\uffff](?:[ \x80-\uffff]*[\x80-\uffff])?/g
/** What stands between two words, unless it is one space already. */
const BETWEEN = /(?:[^a-z0-9\x80-\uffff ]| [^a-z0-9\x80-\uffff])[^a-z0-9\x80-\uffff]*/g
/** Accents, the vowel points of Hebrew and Arabic, and what is invisible. The marks of other scripts make other words. */
const IGNORED = /[\u0300-\u036f]|[\u0591-\u05bd]|[\u064b-\u065f]|\u0640|\p{Default_Ignorable_Code_Point}/gu
/** Letters that Unicode does not take apart, as people type them without the key. */
const PLAIN: Record<string, string> = { ß: 'ss', æ: 'ae', œ: 'oe', ø: 'o', ł: 'l', đ: 'd', ð: 'd', ı: 'i', ς: 'σ' }
const NOT_PLAIN = new RegExp(`[${Object.keys(PLAIN).join('')}]`, 'g')
const LINK_START = /https?:\/\/(?:www\.)?|nostr:(?=n[a-z]{3,7}1)/g
const HASHTAG = /(?<![\p{L}\p{N}/&])#([\p{L}\p{N}\p{M}_]+)/gu

/** Of one text. What follows is not searched. */
export const MAX_TEXT_LENGTH = 100_000
const SHORT_STRETCH = 4
const REMEMBERED = 5000

/** Accented letters, quotation marks and emoji come again and again. */
const folded = new Map<string, string>()

function fold(stretch: string): string {
  const known = stretch.length <= SHORT_STRETCH ? folded.get(stretch) : undefined
  if (known !== undefined) return known
  const plain = stretch
    .normalize('NFKD')
    // One ligature is as long as 18 letters.
    .slice(0, 20 + 3 * stretch.length)
    .toLowerCase()
    .replace(IGNORED, '')
    .replace(NOT_PLAIN, (letter) => PLAIN[letter] as string)
    .normalize('NFC')
    .replace(NO_LETTER, ' ')
    .replace(WORD_BY_ITSELF, ' $& ')
  if (folded.size === REMEMBERED) folded.clear()
  if (stretch.length <= SHORT_STRETCH) folded.set(stretch, plain)
  return plain
}

/** A link is the words after its scheme, and an emoji is a word. */
export function wordsOf(text: string): Words {
  const plain = text.slice(0, MAX_TEXT_LENGTH).replace(NOT_ASCII, fold).toLowerCase()
  return ` ${plain.includes(':') ? plain.replace(LINK_START, ' ') : plain} `.replace(BETWEEN, ' ')
}

export const listOf = (words: Words): string[] => (words === NO_WORDS ? [] : words.slice(1, -1).split(' '))

export const inARow = (parts: Words[]): Words => NO_WORDS + parts.map((words) => words.slice(1)).join('')

export const hasUnspaced = (text: string): boolean => ANY_UNSPACED.test(text)

/** The letters of all its words, as a hashtag is compared. */
export const closedUp = (words: Words): string => words.replaceAll(' ', '')

/** The hashtags that are written in a text, closed up. */
export function hashtagsIn(text: string): string[] {
  if (!text.includes('#')) return []
  return Array.from(text.slice(0, MAX_TEXT_LENGTH).matchAll(HASHTAG), ([, tag = '']) => closedUp(wordsOf(tag)))
}
