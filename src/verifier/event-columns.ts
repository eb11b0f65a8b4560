import { hash } from 'node:crypto'
import { addressOf, expirationOf, guardsContent, type NostrEvent } from '../nostr/event.js'

/** The arguments of `insert_event` that hold the events. Worker threads build them, off the main one. */
export type EventColumns = Record<
  // Hex, end to end.
  | 'ids'
  | 'pubkeys'
  | 'sigs'
  // One JSON array.
  | 'tags'
  // End to end.
  | 'contents'
  // PostgreSQL array literals.
  | 'contentStarts'
  | 'times'
  | 'kinds'
  | 'exacts'
  | 'addresses'
  | 'expirations'
  | 'protections'
  | 'sizes'
  | 'superseded',
  string
>

/** `text` as the `content` and `tags` columns show it: U+FFFD in place of what PostgreSQL cannot hold. */
export function storableText(text: string): string {
  return text.toWellFormed().replaceAll('\0', '\ufffd')
}

const isStorable = (text: string): boolean => text.isWellFormed() && !text.includes('\0')
const quote = (text: string): string => `"${text.replace(/["\\]/g, '\\$&')}"`

interface Row extends Omit<NostrEvent, 'tags'> {
  tags: string
  contentBytes: number
  exact?: string
  address?: string
  expiration?: number
  isProtected: boolean
  size: number
}

/** Gathers events for one insert. It keeps no parsed tags, which every collection would have to copy. */
export class ColumnBuilder {
  private readonly rows = new Map<string, Row>()
  private readonly newest = new Map<string, Row>()

  /** A repeat is passed over. */
  add(event: NostrEvent, tagsJson: string = JSON.stringify(event.tags)): void {
    const { id, pubkey, sig, created_at, kind } = event
    if (this.rows.has(id)) return
    let { content } = event
    let tags = tagsJson
    let exact: string | undefined
    // JSON writes both U+0000 and a lone surrogate with this escape.
    if (!isStorable(content) || (tags.includes('\\u') && !event.tags.every((tag) => tag.every(isStorable)))) {
      exact = JSON.stringify([event.tags, content])
      tags = JSON.stringify(event.tags.map((tag) => tag.map(storableText)))
      content = storableText(content)
    }
    const named = addressOf(event)
    const address = named && hash('sha256', named)
    const contentBytes = Buffer.byteLength(content)
    const size = Buffer.byteLength(tags) + contentBytes + Buffer.byteLength(exact ?? '')
    const expiration = expirationOf(event)
    const row = {
      id,
      pubkey,
      sig,
      created_at,
      kind,
      tags,
      content,
      contentBytes,
      exact,
      size,
      address,
      expiration,
      isProtected: guardsContent(event),
    }
    this.rows.set(id, row)
    if (address === undefined) return
    const rival = this.newest.get(address)
    const isNewest = !rival || created_at > rival.created_at || (created_at === rival.created_at && id < rival.id)
    if (isNewest) this.newest.set(address, row)
  }

  get isEmpty(): boolean {
    return this.rows.size === 0
  }

  build(): EventColumns {
    const rows = [...this.rows.values()]
    const joined = (cell: (row: Row) => string | number, between = ''): string => rows.map(cell).join(between)
    const array = (cell: (row: Row) => string | number): string => `{${joined(cell, ',')}}`
    const starts = [1]
    for (const [at, { contentBytes }] of rows.entries()) starts.push((starts[at] as number) + contentBytes)
    return {
      ids: joined((row) => row.id),
      pubkeys: joined((row) => row.pubkey),
      sigs: joined((row) => row.sig),
      tags: `[${joined((row) => row.tags, ',')}]`,
      contents: joined((row) => row.content),
      contentStarts: `{${starts.join()}}`,
      times: array((row) => row.created_at),
      kinds: array((row) => row.kind),
      exacts: array(({ exact }) => (exact ? quote(exact) : 'NULL')),
      addresses: array(({ address }) => (address ? `\\\\x${address}` : 'NULL')),
      expirations: array((row) => row.expiration ?? 'NULL'),
      protections: array((row) => (row.isProtected ? 't' : 'f')),
      sizes: array((row) => row.size),
      superseded: array((row) => (row.address && this.newest.get(row.address) !== row ? 't' : 'f')),
    }
  }
}

export function toColumns(events: NostrEvent[]): EventColumns {
  const builder = new ColumnBuilder()
  for (const event of events) builder.add(event)
  return builder.build()
}

/** The id and date of the events at these places, counted from 1. */
export function eventsAt({ ids, times }: EventColumns, places: number[]): { id: string; time: number }[] {
  const dates = places.length > 0 ? times.slice(1, -1).split(',') : []
  return places.map((place) => ({ id: ids.slice((place - 1) * 64, place * 64), time: Number(dates[place - 1]) }))
}
