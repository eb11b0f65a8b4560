import type { Sql } from '../database.js'
import { AUTHOR_BYTES } from './entries.js'

/** The ranks by an entry's `author`, in 9 bytes for each person. They choose candidates; a hit's rank is read by its key. */
export class AuthorRanks {
  private readonly authors: Float64Array
  private readonly ranks: Uint8Array

  /** Each author with their rank, in order. */
  private constructor(
    private readonly version: number | null,
    packed: Buffer,
  ) {
    const width = AUTHOR_BYTES + 1
    this.authors = new Float64Array(packed.length / width).map((_, at) => packed.readUIntBE(at * width, AUTHOR_BYTES))
    this.ranks = new Uint8Array(this.authors.length).map((_, at) => packed.readUInt8(at * width + AUTHOR_BYTES))
  }

  /** Gives `held` back if no rank has changed since it was read. */
  static async current(sql: Sql, held?: AuthorRanks): Promise<AuthorRanks> {
    const [{ version }] = await sql<[{ version: number | null }]>`select max(changed) as version from people`
    if (held?.version === version) return held
    const [{ packed }] = await sql<[{ packed: Buffer }]>`
      select coalesce(string_agg(set_byte(substring(pubkey for ${AUTHOR_BYTES + 1}), ${AUTHOR_BYTES}, rank), '' order by pubkey), '')
        as packed
      from people where rank > 0`
    return new AuthorRanks(version, packed)
  }

  get isEmpty(): boolean {
    return this.authors.length === 0
  }

  of(author: number): number {
    let [low, high] = [0, this.authors.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if ((this.authors[middle] as number) < author) low = middle + 1
      else high = middle
    }
    return this.authors[low] === author ? (this.ranks[low] as number) : 0
  }
}
