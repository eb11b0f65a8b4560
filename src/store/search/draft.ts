import type { NostrEvent } from '../../nostr/event.js'
import { documentOf, PROFILE } from '../../nostr/search/document.js'
import { NO_WORDS } from '../../nostr/search/words.js'
import { chunks } from '../../runtime/chunks.js'
import { authorOf, type Entry, LAST_DATE, PAGE_ENTRIES, packEntries } from './entries.js'
import { eachKeyOf, fingerprintOf } from './keys.js'
import { MOST_POSTINGS } from './layout.js'
import { isAhead } from './order.js'
import { PostingSorter } from './posting-sorter.js'
import { eachPosting, MOST_ENTRIES } from './postings.js'
import type { SegmentContent } from './segments.js'

/** A segment in the making, from events or from other segments. */
export class Draft {
  private readonly entries: (Entry & { kind: number })[] = []
  private readonly postings = new PostingSorter()

  get isFull(): boolean {
    return this.entries.length >= MOST_ENTRIES || this.postings.size >= MOST_POSTINGS
  }

  addEvent(seq: number, event: NostrEvent): void {
    const document = documentOf(event)
    if (!document || document.words === NO_WORDS) return
    const number = this.addEntry(event.kind, {
      seq,
      createdAt: Math.min(event.created_at, LAST_DATE),
      author: authorOf(event.pubkey),
      fingerprint: fingerprintOf(document),
    })
    eachKeyOf(document, event.kind === PROFILE, (key, isStrong) =>
      this.postings.add(key, 2 * number + Number(isStrong)),
    )
  }

  /** Gives its number here. */
  addEntry(kind: number, { seq, createdAt, author, fingerprint }: Entry): number {
    return this.entries.push({ kind, seq, createdAt, author, fingerprint }) - 1
  }

  /** A page of another segment, whose entry `n` has the number `numbers[n]` here, or is left out. */
  addPostings(lists: Buffer, numbers: (number | undefined)[]): void {
    eachPosting(lists, (key, posting) => {
      const number = numbers[posting >> 1]
      if (number !== undefined) this.postings.add(key, 2 * number + (posting & 1))
    })
  }

  /** Entries are put in the order of their kinds, so that a kind is a range of numbers. */
  async finish(): Promise<SegmentContent> {
    const sorted = [...this.entries.entries()].sort(([, a], [, b]) => a.kind - b.kind || a.seq - b.seq)
    const numbers = this.entries.map(() => 0)
    const ends = new Map<number, number>()
    const dates = { oldest: LAST_DATE, newest: 0, freshest: 0 }
    for (const [number, [added, { kind, createdAt }]] of sorted.entries()) {
      numbers[added] = number
      ends.set(kind, number + 1)
      dates.oldest = Math.min(dates.oldest, createdAt)
      dates.newest = Math.max(dates.newest, createdAt)
      if (createdAt > dates.freshest && !isAhead(createdAt)) dates.freshest = createdAt
    }
    const { pages, postings } = await this.postings.pages(numbers)
    const entries = sorted.map(([, entry]) => entry)
    return {
      ...dates,
      entries: entries.length,
      postings,
      kinds: [...ends.keys()],
      kindEnds: [...ends.values()],
      entryPages: chunks(entries, PAGE_ENTRIES).map(packEntries),
      postingPages: pages,
    }
  }
}
