// What a search reads of an event. Only listed kinds and fields are read, so that nothing encrypted is.
import { parseJson } from '../../runtime/text.js'
import type { NostrEvent } from '../event.js'
import { closedUp, hashtagsIn, MAX_TEXT_LENGTH, NO_WORDS, type Words, wordsOf } from './words.js'

export const PROFILE = 0

/** Notes, chat, threads, pictures, videos, files, polls, comments, issues, highlights, articles, listings and calendars. */
const WITH_TEXT = [
  1, 9, 11, 20, 21, 22, 24, 42, 1063, 1068, 1111, 1311, 1621, 1808, 6969, 9041, 9802, 30_023, 30_041, 30_296, 30_297,
  30_402, 30_817, 30_818, 31_337, 31_922, 31_923, 34_235, 34_236,
]
/** Channels, stalls, products and apps, whose content is JSON like a profile's. */
const WITH_FIELDS = [40, 41, 30_017, 30_018, 31_990]
/** Lists, badges, streams, repositories, communities and groups. A list's content is its encrypted part. */
const WITH_TAGS_ONLY = [30_000, 30_003, 30_004, 30_005, 30_009, 30_030, 30_040, 30_311, 30_617, 34_550, 39_000, 39_089]

/** All that are searched but profiles. */
export const TEXT_KINDS = [...WITH_TEXT, ...WITH_FIELDS, ...WITH_TAGS_ONLY]
/** The index holds these. To change them, or how words are read, empty the index in a migration. */
export const SEARCHED_KINDS: ReadonlySet<number> = new Set([PROFILE, ...TEXT_KINDS])

export const hasText = (kind: number): boolean => WITH_TEXT.includes(kind)
export const hasFields = (kind: number): boolean => kind === PROFILE || WITH_FIELDS.includes(kind)

const TITLE_TAGS = ['title', 'name', 'subject']
const TEXT_TAGS = ['summary', 'description', 'comment', 'location', 'r', 'url', 't']
const MAX_TAGS = 100
const MAX_HEADING_LENGTH = 200
/** More are there to be found, and say nothing of the subject. */
const FEW_HASHTAGS = 5
/** NIP-04 or NIP-44, which some apps put into kinds that are meant for text. */
const CIPHERTEXT = /^(?:[\w+/]+=*\?iv=[\w+/]+=*|A[\w+/]{129,}=*)$/

/** Stands as a word, so that no phrase runs from one field into the next. */
export const BETWEEN_FIELDS = '|'

export interface Document {
  /** A profile's names, or else the title and the hashtags. A match in one counts for more. */
  headings: Words[]
  /** Of all its fields. */
  words: Words
  hashtags: string[]
  /** A profile's NIP-05 address. */
  address?: Words
}

const headingOf = (text: string): Words => wordsOf(text.slice(0, MAX_HEADING_LENGTH))

function joined(fields: string[]): Words {
  const parts: Words[] = []
  let room = MAX_TEXT_LENGTH
  for (const field of fields) {
    const words = room > 0 ? wordsOf(field.slice(0, room)) : NO_WORDS
    if (words !== NO_WORDS) parts.push(words)
    room -= field.length
  }
  return parts.join(BETWEEN_FIELDS) || NO_WORDS
}

function fieldsOf(content: string): (...names: string[]) => string[] {
  const fields = parseJson(content) as Record<string, unknown> | null | undefined
  return (...names) => names.map((name) => fields?.[name]).filter((value) => typeof value === 'string')
}

function profileOf(content: string): Document {
  const fields = fieldsOf(content)
  const [nip05 = ''] = fields('nip05')
  const [user = '', domain = ''] = nip05.split('@')
  const names = [...fields('name', 'display_name', 'displayName', 'username'), user === '_' ? domain : user]
  const headings = names.map(headingOf)
  // "jackdor" is the start of "Jack Dorsey".
  const inOneWord = headings.map((name) => ` ${closedUp(name)} `)
  return {
    headings: [...new Set([...headings, ...inOneWord])].filter((name) => name.trim() !== ''),
    words: joined([...names, ...fields('nip05', 'about', 'website', 'lud16')]),
    hashtags: fields('about').flatMap(hashtagsIn),
    address: headingOf(nip05),
  }
}

/** Undefined for a kind that is not searched. */
export function documentOf({
  kind,
  tags,
  content,
}: Pick<NostrEvent, 'kind' | 'tags' | 'content'>): Document | undefined {
  if (!SEARCHED_KINDS.has(kind)) return undefined
  if (kind === PROFILE) return profileOf(content)
  const titles: string[] = []
  const texts: string[] = []
  const topics: string[] = []
  for (const [name = '', value = '', label = ''] of tags) {
    if (titles.length + texts.length === MAX_TAGS) break
    if (TITLE_TAGS.includes(name)) titles.push(value)
    else if (TEXT_TAGS.includes(name)) texts.push(value)
    else if (name === 'option' || name === 'poll_option') texts.push(label)
    if (name === 't') topics.push(closedUp(headingOf(value)))
  }
  if (hasFields(kind)) {
    const fields = fieldsOf(content)
    titles.push(...fields('name'))
    texts.push(...fields('about', 'description'))
  }
  const body = hasText(kind) && !CIPHERTEXT.test(content) ? content : ''
  const hashtags = [...new Set([...topics, ...hashtagsIn(body)])]
  return {
    headings: [...titles, ...(hashtags.length <= FEW_HASHTAGS ? hashtags : [])].map(headingOf),
    words: joined([...titles, ...texts, body]),
    hashtags,
  }
}
