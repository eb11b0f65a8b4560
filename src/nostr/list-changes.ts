import type { NostrEvent } from './event.js'
import { FOLLOW_LIST, PROFILE, RELAY_LIST } from './relay-list.js'
import type { Fullness } from './wipes.js'

type List = Pick<NostrEvent, 'kind' | 'tags' | 'content'>

/** Tags that say something about the event, and are no items of a list. */
const ABOUT_THE_EVENT = new Set(['client', 'alt', 'expiration', 'nonce', '-', 'd', 'title', 'image', 'description'])
/** NIP-44, or NIP-04 with its IV. */
const CIPHERTEXT = /^[A-Za-z0-9+/]{20,}={0,2}(\?iv=[A-Za-z0-9+/=]+)?$/
const NAMES: Record<number, { list: string; entry: string }> = {
  [PROFILE]: { list: 'profile', entry: 'field' },
  [FOLLOW_LIST]: { list: 'follow list', entry: 'follow' },
  10000: { list: 'mute list', entry: 'item' },
  [RELAY_LIST]: { list: 'relay list', entry: 'relay' },
  10003: { list: 'bookmark list', entry: 'bookmark' },
}

/** What people call a list of this kind, and one of its entries. */
export const namesOf = (kind: number): { list: string; entry: string } => NAMES[kind] ?? { list: 'list', entry: 'item' }

function profileFields(content: string): string[] {
  try {
    const fields = Object.entries({ ...JSON.parse(content.trimStart().startsWith('{') ? content : '') })
    return fields
      .filter(([, value]) => value !== '' && value !== null)
      .map(([name, value]) => `${name}: ${typeof value === 'string' ? value : JSON.stringify(value)}`)
  } catch {
    return []
  }
}

/** A follow list's keys, a relay list's relays with their markers, a profile's filled fields, or another list's tags. */
export function entriesOf({ kind, tags, content }: List): Set<string> {
  if (kind === PROFILE) return new Set(profileFields(content))
  const entry = ([name = '', value, marker]: string[]): string[] => {
    if (!value || ABOUT_THE_EVENT.has(name)) return []
    if (kind === FOLLOW_LIST) return name === 'p' ? [value] : []
    if (kind !== RELAY_LIST) return [`${name} ${value}`]
    // Clients disagree on the final slash.
    return name === 'r' ? [`${value.replace(/\/$/, '')}${marker ? ` (${marker})` : ''}`] : []
  }
  return new Set(tags.flatMap(entry))
}

/** With the size of the entries that only its author can decrypt (NIP-51), if it has any. */
export function fullnessOf(list: List): Fullness {
  const { kind, content } = list
  return { kind, entries: entriesOf(list).size, privateBytes: CIPHERTEXT.test(content) ? content.length : undefined }
}

/** A changed field or marker counts on both sides. */
export function changesBetween(before: Set<string>, after: Set<string>): { added: string[]; removed: string[] } {
  return {
    added: [...after].filter((entry) => !before.has(entry)),
    removed: [...before].filter((entry) => !after.has(entry)),
  }
}

/**
 * An old version as it is to be signed anew: every tag that it had, and what `current` has gained. Clients keep hashtags
 * and communities in a follow list too. Those are always kept, and other gains only `withNewEntries`.
 */
export function broughtBack(old: List, current: List, withNewEntries: boolean): List {
  const { kind } = old
  const keyOf = ([name, value = '']: string[]): string => `${name} ${value.replace(/\/$/, '')}`
  const had = new Set(old.tags.map(keyOf))
  const isKept = (tag: string[]): boolean => {
    const [name = '', value] = tag
    if (!value || ABOUT_THE_EVENT.has(name) || had.has(keyOf(tag))) return false
    return withNewEntries || (kind === FOLLOW_LIST && name !== 'p')
  }
  const content = kind === PROFILE ? old.content : old.content || current.content
  return { kind, tags: [...old.tags, ...current.tags.filter(isKept)], content }
}
