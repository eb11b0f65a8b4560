// One search. The index proposes candidates, the most promising are read, and the hits are put in order.
import type { SearchFilter } from '../../nostr/filter.js'
import { PROFILE, SEARCHED_KINDS } from '../../nostr/search/document.js'
import { PROFILE_MATCH, TEXT_MATCH } from '../../nostr/search/match.js'
import { matching } from '../archive/matching.js'
import type { Viewer } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import type { AuthorRanks } from './author-ranks.js'
import { type Hit, HitReader } from './hits.js'
import { keysFor } from './keys.js'
import { lengthOf } from './layout.js'
import { lookUp } from './lookup.js'
import { bestFirst, FLOOD, textOf, trails, withoutFloods } from './order.js'
import type { IndexState } from './segments.js'
import { type Candidate, Shortlist } from './shortlist.js'

/** What a search may cost, in work and not in time, so that a busy machine gives the same answers. */
export const EFFORT = {
  /** The newest events that the index lacks are read one by one. */
  unindexed: 1000,
  /** If the rest of the filter leaves no more events, they are all read, and the index is not asked. */
  few: 500,
  /** The events with a filter's tags that are listed, when the best candidates turn out not to have them. */
  tagged: 100_000,
  /** Entries looked at in one pass: before age may end it, and at most. */
  leastLooked: 2500,
  mostLooked: 500_000,
  /** Candidates read beyond those of the page: their guessed order is rough. */
  spare: 100,
  mostCandidates: 20_000,
  mostBytes: 128 * 2 ** 20,
}

/** All of one snapshot. */
export interface Sources {
  sql: Sql
  index: IndexState
  ranks: AuthorRanks
  signal?: AbortSignal
}

export interface Found {
  /** Best first. */
  hits: Hit[]
  /** No other event matches. */
  isAll: boolean
}

/** Whether a search reads all that the index lacks. */
export const isSearchedWhole = ({ gaps }: IndexState): boolean => lengthOf(gaps) <= EFFORT.unindexed

type Part = SearchFilter & { kinds: Set<number> }

/** Profiles match in a way of their own, so a filter is searched in two parts. */
function partsOf(filter: SearchFilter): Part[] {
  if (filter.search.terms.length === 0) return []
  const kinds = [...(filter.kinds ?? SEARCHED_KINDS)].filter((kind) => SEARCHED_KINDS.has(kind))
  const { person } = filter.search
  const authors = person ? new Set(filter.authors?.has(person) === false ? [] : [person]) : filter.authors
  const profiles = { ...filter, authors, kinds: new Set(kinds.filter((kind) => kind === PROFILE)) }
  const texts = { ...filter, kinds: new Set(kinds.filter((kind) => kind !== PROFILE)) }
  return [profiles, texts].filter((part) => part.kinds.size > 0)
}

/** Whoever names authors or ids wants what they wrote, however often. */
const mindsFloods = ({ search, authors, ids }: SearchFilter): boolean => !search.includesSpam && !authors && !ids

/** The search of one part of a filter. */
class Hunt {
  readonly hits: Hit[] = []
  private readonly reader: HitReader
  private readonly isProfile: boolean
  private readonly read = new Set<number>()
  /** Of each text among the hits, the first and how many there are. */
  private readonly texts = new Map<number, { first: Hit; copies: number }>()
  /** Hits that keep their place. */
  private placed = 0
  private hasPassedOver = false

  constructor(
    private readonly sources: Sources,
    private readonly filter: Part,
    private readonly viewer: Viewer,
    private readonly limit: number,
  ) {
    this.reader = new HitReader(sources.sql, filter, viewer, sources.signal)
    this.isProfile = filter.kinds.has(PROFILE)
  }

  /** Says whether it has found all that match. */
  async run(): Promise<boolean> {
    const { ids, authors, tags } = this.filter
    const few = ids || authors || tags.size > 0 ? await this.passing(ids?.size ?? EFFORT.few + 1) : undefined
    let isAll = true
    if (few && (ids || few.length <= EFFORT.few)) await this.take(few)
    else {
      isAll = await this.searchIndex()
      await this.take(this.unindexed())
      isAll &&= isSearchedWhole(this.sources.index)
    }
    this.hits.push(...(await this.reader.own()))
    return isAll
  }

  /** The `seq` of up to `most` events that pass the rest of the filter, found as for any query. */
  private async passing(most: number): Promise<number[]> {
    const { sql } = this.sources
    const { rows } = matching(sql, { filter: this.filter, viewer: this.viewer, each: most, trustsIndex: true })
    return (await sql`select seq from (${rows}) e where seq is not null limit ${most}`.values()).flat()
  }

  private unindexed(): number[] {
    const seqs: number[] = []
    for (const { first, last } of this.sources.index.gaps) {
      for (let seq = last; seq >= first && seqs.length < EFFORT.unindexed; seq--) seqs.push(seq)
    }
    return seqs
  }

  /** In passes with ever longer shortlists, while the candidates turn out to be hidden, copies or no match. */
  private async searchIndex(): Promise<boolean> {
    const first = this.limit + EFFORT.spare
    let tagged: Set<number> | undefined
    for (let size = first; ; size *= 6) {
      const { candidates, isAll } = await this.shortlist(size, tagged)
      for (let at = 0; at < candidates.length; at += first) {
        if (this.placed >= this.limit || this.reader.bytesRead > EFFORT.mostBytes) return false
        const wanted = candidates.slice(at, at + first).filter((candidate) => this.wants(candidate))
        await this.take(wanted.map(({ seq }) => seq))
      }
      if (isAll) return !this.hasPassedOver
      if (this.placed >= this.limit || candidates.length < size || 6 * size > EFFORT.mostCandidates) return false
      if (this.filter.tags.size > 0 && !tagged) {
        tagged = new Set(await this.passing(EFFORT.tagged))
        this.hasPassedOver ||= tagged.size === EFFORT.tagged
      }
    }
  }

  private async shortlist(size: number, among?: Set<number>): Promise<{ candidates: Candidate[]; isAll: boolean }> {
    const { sql, index, ranks, signal } = this.sources
    const { filter, isProfile } = this
    const strongMatch = isProfile ? PROFILE_MATCH.name : TEXT_MATCH.heading
    const shortlist = new Shortlist(size, mindsFloods(filter))
    let total = 0
    const listings = lookUp(sql, index.segments, { keys: keysFor(filter.search, isProfile), filter })
    for await (const { entries, looked, restFrom } of listings) {
      signal?.throwIfAborted()
      for (const { entry, isStrong } of entries) {
        const { seq, createdAt, author } = entry
        const rank = ranks.of(author)
        const score = this.reader.score(isProfile, isStrong ? strongMatch : 0, rank, createdAt)
        if (!shortlist.admits(score) || this.read.has(seq) || among?.has(seq) === false) continue
        const candidate = { seq, createdAt, author, isProfile, score, text: textOf(entry.fingerprint, author, rank) }
        if (this.wants(candidate)) shortlist.add(candidate)
      }
      total += looked
      if (restFrom === undefined || total < EFFORT.leastLooked) continue
      if (total > EFFORT.mostLooked || this.hasEnough(shortlist, restFrom)) {
        return { candidates: shortlist.candidates(), isAll: false }
      }
    }
    return { candidates: shortlist.candidates(), isAll: !shortlist.hasOverflowed }
  }

  /** Whether a page of good candidates is newer than all that is left to look at. A profile's age does not count. */
  private hasEnough(shortlist: Shortlist, restFrom: number): boolean {
    const needsRank = !this.sources.ranks.isEmpty && !this.filter.search.includesSpam && !this.filter.authors
    if (this.isProfile || !shortlist.isFullOfGood(needsRank)) return false
    return shortlist.candidates().filter(({ createdAt }) => createdAt >= restFrom).length >= this.limit
  }

  /** One more copy of a flood is not worth reading, unless it can fill the end of the page. */
  private wants(candidate: Candidate): boolean {
    const text = this.texts.get(candidate.text)
    if (!text || text.copies < FLOOD || (this.hits.length < this.limit && trails(candidate, text.first))) return true
    this.hasPassedOver = true
    return false
  }

  private async take(seqs: number[]): Promise<void> {
    for (const seq of seqs) this.read.add(seq)
    for (const hit of await this.reader.archived(seqs)) {
      this.hits.push(hit)
      this.placed++
      if (!mindsFloods(this.filter)) continue
      const text = this.texts.get(hit.text) ?? { first: hit, copies: 0 }
      this.texts.set(hit.text, text)
      if (++text.copies >= FLOOD) this.placed -= text.copies === FLOOD ? FLOOD - 1 : 1
    }
  }
}

/** The best `limit` events that match and that the viewer may have. */
export async function search(sources: Sources, filter: SearchFilter, viewer: Viewer, limit: number): Promise<Found> {
  const byId = new Map<string, Hit>()
  let isAll = true
  for (const part of partsOf(filter)) {
    const hunt = new Hunt(sources, part, viewer, limit)
    if (!(await hunt.run())) isAll = false
    // A relay may have brought an own event back.
    for (const hit of hunt.hits) byId.set(hit.id, hit)
  }
  const all = [...byId.values()].sort((a, b) => bestFirst(a, b) || (a.id < b.id ? -1 : 1))
  const hits = (mindsFloods(filter) ? withoutFloods(all) : all).slice(0, limit)
  return { hits, isAll: isAll && hits.length === all.length }
}

/** Whether the index lists more than `most` candidates. It reads no event, so a count that is too large is refused soon. */
export async function listsMoreThan({ sql, index }: Sources, filter: SearchFilter, most: number): Promise<boolean> {
  let total = 0
  for (const part of filter.ids || filter.tags.size > 0 ? [] : partsOf(filter)) {
    const keys = keysFor(filter.search, part.kinds.has(PROFILE))
    for await (const { entries } of lookUp(sql, index.segments, { keys, filter: part })) {
      total += entries.length
      if (total > most) return true
    }
  }
  return false
}
