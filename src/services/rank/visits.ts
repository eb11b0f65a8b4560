import type { Context } from '../../context.js'
import { FOLLOW_LIST, PROFILE, RELAY_LIST } from '../../nostr/relay-list.js'
import { validUrls } from '../../people/list-search.js'
import { writeRelaysOf } from '../../people/write-relays.js'
import { MINUTE, now } from '../../runtime/clock.js'
import { listCollectors } from '../../store/people/lists.js'
import { planReadings } from '../../store/people/readings.js'
import { dueVisits, endVisits, lackingLists } from '../../store/people/visits.js'

const PEOPLE = { most: 500, least: 20, bytesForOne: 400_000 }
const COLLECTORS = 5
const RELAYS_EACH = 3
/** Of the relays that a batch of people write on, those that most of them name. */
const OWN_RELAYS = 20
const REST_AFTER_FAILURE = 5 * MINUTE

/** The synchronizer's part in it. */
export interface ListReader {
  readonly lists: {
    /** While there is no room, or the day's download is used up. */
    isHeld(): Promise<boolean>
    /** The operator's relays, the largest that are archived, and the test for any other relay. */
    sources(): Promise<{ named: string[]; largest: string[]; allows(url: string): boolean }>
    /** Says how many events were new, or that the relay failed. */
    fetch(url: string, kinds: number[], authors: string[], signal: AbortSignal): Promise<number | 'failed'>
  }
}

export interface Wants {
  /** Of profiles, follow lists and relay lists. */
  kinds: number[]
  /** Relays that the seeds' nprofiles and addresses name. */
  hints: string[]
}

/** Goes to ranked people, the best first: fetches the lists of theirs that the archive lacks, and notes where they write. */
export class Visits {
  /** Until when a relay that failed is not asked. */
  private readonly resting = new Map<string, number>()

  constructor(
    private readonly context: Context,
    private readonly reader: ListReader,
  ) {}

  /** Visits one batch. Says how many people that was, and how many follow lists came. */
  async next(wants: Wants, signal: AbortSignal): Promise<{ people: number; lists: number }> {
    const { config, db } = this.context
    const fitting = Math.floor((config.storage.max_size ?? Number.POSITIVE_INFINITY) / PEOPLE.bytesForOne)
    const people = await dueVisits(db.sql, Math.min(PEOPLE.most, Math.max(PEOPLE.least, fitting)))
    if (people.length === 0 || (await this.reader.lists.isHeld())) return { people: 0, lists: 0 }
    const lists = await this.fetchLists(people, wants, signal)
    const relays = await writeRelaysOf(db.sql, people, RELAYS_EACH)
    const { largest, allows } = await this.reader.lists.sources()
    for (const [person, urls] of relays) if (!urls.some(allows)) relays.set(person, largest)
    await planReadings(db.sql, relays)
    await endVisits(db.sql, people)
    return { people: people.length, lists }
  }

  /** One relay after another, so that each is asked only for what is still lacking. */
  private async fetchLists(people: string[], { kinds: wanted, hints }: Wants, signal: AbortSignal): Promise<number> {
    const { sql } = this.context.db
    const { named, largest, allows } = await this.reader.lists.sources()
    for (const [url, until] of this.resting) if (until <= now()) this.resting.delete(url)
    // Follow lists are asked for apart: they are large, and many people have no relay list.
    const groups = [[FOLLOW_LIST], [PROFILE, RELAY_LIST]].map((kinds) => kinds.filter((kind) => wanted.includes(kind)))
    let lists = 0
    const ask = async (url: string, authors: string[]): Promise<void> => {
      for (const kinds of groups) {
        const lacking = this.resting.has(url) ? [] : await lackingLists(sql, authors, kinds)
        const stored = lacking.length > 0 ? await this.reader.lists.fetch(url, kinds, lacking, signal) : 0
        if (stored === 'failed') this.resting.set(url, now() + REST_AFTER_FAILURE)
        else if (kinds.includes(FOLLOW_LIST)) lists += stored
      }
    }

    const common = new Set([
      ...named,
      ...validUrls([...hints, ...(await listCollectors(sql, COLLECTORS)), ...largest]).filter(allows),
    ])
    for (const url of common) await ask(url, people)
    const writers = new Map<string, string[]>()
    const lacking = await lackingLists(sql, people, wanted)
    for (const [author, urls] of await writeRelaysOf(sql, lacking, RELAYS_EACH)) {
      for (const url of urls)
        if (!common.has(url) && allows(url)) writers.set(url, [...(writers.get(url) ?? []), author])
    }
    const busiest = [...writers].sort(([, a], [, b]) => b.length - a.length).slice(0, OWN_RELAYS)
    for (const [url, authors] of busiest) await ask(url, authors)
    return lists
  }
}
