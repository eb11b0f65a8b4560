// What the index knows of an event besides its keys: enough to choose among a million matches without reading one.

export interface Entry {
  seq: number
  /** A later date than 32 bits hold is stored as `LAST_DATE`. */
  createdAt: number
  /** The first bytes of its author's key. */
  author: number
  fingerprint: number
}

export const LAST_DATE = 2 ** 32 - 1
export const AUTHOR_BYTES = 6
/** A rare word reads a page for each match, and a common one all of them. */
export const PAGE_ENTRIES = 32

const ENTRY_BYTES = 20

export const authorOf = (pubkey: string): number => Number.parseInt(pubkey.slice(0, 2 * AUTHOR_BYTES), 16)

export function packEntries(entries: Entry[]): Buffer {
  const page = Buffer.alloc(entries.length * ENTRY_BYTES)
  for (const [index, { seq, createdAt, author, fingerprint }] of entries.entries()) {
    const at = index * ENTRY_BYTES
    page.writeUIntBE(seq, at, 6)
    page.writeUInt32BE(createdAt, at + 6)
    page.writeUIntBE(author, at + 10, AUTHOR_BYTES)
    page.writeUInt32BE(fingerprint, at + 16)
  }
  return page
}

export function entryAt(page: Buffer, index: number): Entry {
  const at = index * ENTRY_BYTES
  return {
    seq: page.readUIntBE(at, 6),
    createdAt: page.readUInt32BE(at + 6),
    author: page.readUIntBE(at + 10, AUTHOR_BYTES),
    fingerprint: page.readUInt32BE(at + 16),
  }
}

export const unpackEntries = (page: Buffer): Entry[] =>
  Array.from({ length: page.length / ENTRY_BYTES }, (_, index) => entryAt(page, index))
