// Text as a list of words. Events and queries go through the same steps, so whatever is folded away is equal in both.

/** Scripts that put no space between words, or none before a word's endings. Each of their letters counts as a word. */
const UNSPACED = `[${['Han', 'Hiragana', 'Katakana', 'Hangul', 'Thai', 'Lao', 'Khmer', 'Myanmar']
  .map((script) => `\\p{sc=${script}}`)
  .join('')}ー]`
const ONE_UNSPACED = new RegExp(`^${UNSPACED}$`, 'u')
const LETTERS = `(?:[a-z0-9]+|(?!${UNSPACED})[\\p{L}\\p{N}\\p{M}])+`
const WORD = new RegExp(`${LETTERS}|${UNSPACED}|\\p{Extended_Pictographic}|\\p{RI}{2}`, 'gu')
const ASCII_WORD = /[a-z0-9]+/g
const NOT_ASCII = /[\x80-\uffff]/
/** Accents, the vowel points of Hebrew and Arabic, and what is invisible. The marks of other scripts make other words. */
const IGNORED = /[\u0300-\u036f]|[\u0591-\u05bd]|[\u064b-\u065f]|\u0640|\p{Default_Ignorable_Code_Point}/gu
/** Letters that Unicode does not take apart, as people type them without the key. */
const PLAIN: Record<string, string> = { ß: 'ss', æ: 'ae', œ: 'oe', ø: 'o', ł: 'l', đ: 'd', ð: 'd', ı: 'i', ς: 'σ' }
const NOT_PLAIN = new RegExp(`[${Object.keys(PLAIN).join('')}]`, 'g')
const LINK_START = /https?:\/\/(?:www\.)?|nostr:(?=n\w+1)/g
const HASHTAG = /(?<![\p{L}\p{N}/&])#([\p{L}\p{N}\p{M}_]+)/gu

/** Of one text. What follows is not searched. */
export const MAX_TEXT_LENGTH = 100_000

function fold(text: string): string {
  return text
    .normalize('NFKD')
    .slice(0, 3 * MAX_TEXT_LENGTH)
    .toLowerCase()
    .replace(IGNORED, '')
    .replace(NOT_PLAIN, (letter) => PLAIN[letter] as string)
    .normalize('NFC')
}

/** In order, in lower case and without accents. A link is the words after its scheme, and an emoji is a word. */
export function wordsOf(given: string): string[] {
  const text = given.slice(0, MAX_TEXT_LENGTH)
  const isAscii = !NOT_ASCII.test(text)
  const folded = isAscii ? text.toLowerCase() : fold(text)
  return folded.replace(LINK_START, ' ').match(isAscii ? ASCII_WORD : WORD) ?? []
}

/** Whether a word is one letter of a script that is written without spaces. */
export const isUnspaced = (word: string): boolean => word >= '\u0e00' && ONE_UNSPACED.test(word)

/** A hashtag as it is compared, from its text without the `#`. */
export const hashtagOf = (text: string): string => wordsOf(text).join('')

/** The hashtags that are written in a text. */
export function hashtagsIn(text: string): string[] {
  if (!text.includes('#')) return []
  return Array.from(text.slice(0, MAX_TEXT_LENGTH).matchAll(HASHTAG), ([, tag = '']) => hashtagOf(tag))
}
