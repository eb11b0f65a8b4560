import { hash } from 'node:crypto'
import { addressOf, expirationOf, isProtected, type NostrEvent } from '../nostr/event.js'

/** The array arguments of `insert_event`, as PostgreSQL array literals. Worker threads build them, off the main one. */
export type EventColumns = Record<
  | 'ids'
  | 'pubkeys'
  | 'sigs'
  | 'times'
  | 'kinds'
  | 'tags'
  | 'contents'
  | 'exacts'
  | 'addresses'
  | 'expirations'
  | 'protections'
  | 'sizes',
  string
>

/** `text` as the `content` and `tags` columns show it: U+FFFD in place of what PostgreSQL cannot hold. */
export function storableText(text: string): string {
  return text.toWellFormed().replaceAll('\0', '\ufffd')
}

const isStorable = (text: string): boolean => text.isWellFormed() && !text.includes('\0')
const quote = (text: string): string => `"${text.replace(/["\\]/g, '\\$&')}"`
const sizeOf = (text: string): number => Buffer.byteLength(text)
const bytes = (hex: string): string => `\\\\x${hex}`

export function toColumns(events: NostrEvent[]): EventColumns {
  const rows = events.map((event) => {
    if (isStorable(event.content) && event.tags.every((tag) => tag.every(isStorable))) {
      return { event, tags: JSON.stringify(event.tags), exact: '' }
    }
    const tags = JSON.stringify(event.tags.map((tag) => tag.map(storableText)))
    const exact = JSON.stringify([event.tags, event.content])
    return { event: { ...event, content: storableText(event.content) }, tags, exact }
  })
  const column = (cell: (event: NostrEvent) => string | number): string =>
    `{${rows.map(({ event }) => cell(event)).join()}}`
  return {
    ids: column((event) => bytes(event.id)),
    pubkeys: column((event) => bytes(event.pubkey)),
    sigs: column((event) => bytes(event.sig)),
    times: column((event) => event.created_at),
    kinds: column((event) => event.kind),
    tags: `{${rows.map(({ tags }) => quote(tags)).join()}}`,
    contents: column((event) => quote(event.content)),
    exacts: `{${rows.map(({ exact }) => (exact ? quote(exact) : 'NULL')).join()}}`,
    addresses: column((event) => {
      const address = addressOf(event)
      return address === undefined ? 'NULL' : bytes(hash('sha256', address))
    }),
    expirations: column((event) => expirationOf(event) ?? 'NULL'),
    protections: column((event) => (isProtected(event) ? 't' : 'f')),
    sizes: `{${rows.map(({ event, tags, exact }) => sizeOf(tags) + sizeOf(event.content) + sizeOf(exact)).join()}}`,
  }
}

/** The events of all `parts`, none of which is empty. */
export function joinColumns(parts: EventColumns[]): EventColumns | undefined {
  const [first] = parts
  const joined = (name: keyof EventColumns): string => `{${parts.map((part) => part[name].slice(1, -1)).join()}}`
  return (
    first &&
    (Object.fromEntries(Object.keys(first).map((name) => [name, joined(name as keyof EventColumns)])) as EventColumns)
  )
}
