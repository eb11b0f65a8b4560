import type { NostrEvent } from './event.js'
import { FOLLOW_LIST, PROFILE, RELAY_LIST } from './relay-list.js'

type List = Pick<NostrEvent, 'kind' | 'tags' | 'content'>

/** Tags that say something about the event, and are no items of a list. */
const ABOUT_THE_EVENT = new Set(['client', 'alt', 'expiration', 'nonce', '-'])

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

/** A changed field or marker counts on both sides. */
export function changesBetween(before: Set<string>, after: Set<string>): { added: string[]; removed: string[] } {
  return {
    added: [...after].filter((entry) => !before.has(entry)),
    removed: [...before].filter((entry) => !after.has(entry)),
  }
}
