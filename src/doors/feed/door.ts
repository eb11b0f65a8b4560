import { z } from 'zod'
import { publicRelayUrl } from '../../config/public-relay.js'
import type { Context } from '../../context.js'
import type { Job, JobCall } from '../../jobs/job.js'
import type { Signer } from '../../nostr/signer.js'
import { lookUpPerson, typedPersonOrAddress } from '../../people/addresses.js'
import type { Background } from '../../runtime/background.js'
import { maxResults, shorterList, type TagList, tagListSchema, tagsFor } from '../../shapes/tag-list.js'
import { Nip90Door, type Nip90Parts } from '../nip90/door.js'
import type { Feed } from './feed.js'
import { Listings } from './listings.js'
import { placeOf } from './pages.js'
import { Users } from './users.js'

export const FEED_KIND = 5300

const params = z.object({
  user: typedPersonOrAddress.optional().describe('For whom; by default you'),
  max_results: maxResults(50),
})

export interface KeyedFeed {
  feed: Feed
  signer: Signer
}

export interface OfferedFeed extends KeyedFeed {
  job: Job<unknown>
}

/** Makes each feed a job, and takes those by NIP-90 under the feeds' own keys. */
export class FeedDoor {
  readonly nip90: Nip90Door<unknown>
  readonly offered: OfferedFeed[]
  readonly listings: Listings
  private readonly users: Users

  constructor(
    private readonly context: Context,
    feeds: KeyedFeed[],
    parts: Pick<Nip90Parts<unknown>, 'gate' | 'relays' | 'sender'>,
    background: Background,
  ) {
    this.listings = new Listings(context)
    this.users = new Users(context, background)
    this.offered = feeds.map((keyed) => ({ ...keyed, job: this.jobOf(keyed.feed) }))
    this.nip90 = new Nip90Door(context, {
      ...parts,
      name: 'feed',
      jobs: this.offered.map(({ job }) => job),
      ownKeys: new Map(feeds.map(({ feed, signer }) => [feed.name, signer])),
    })
  }

  private jobOf(feed: Feed): Job<unknown, unknown, typeof params, TagList> {
    return {
      name: feed.name,
      kind: FEED_KIND,
      about: feed.about,
      // The user's lists may have to be fetched.
      lane: 'check',
      input: z.unknown().describe('none, or for the next page the last request'),
      params,
      result: tagListSchema,
      run: (call) => this.page(feed, call),
      shrink: shorterList,
    }
  }

  private async page(feed: Feed, call: JobCall<unknown, z.output<typeof params>>): Promise<TagList> {
    const { config, db, dialer } = this.context
    const { id, customer, params, mayDial, signal } = call
    const { at, shown, isPastEnd, appRelays } = await placeOf(db.sql, this.nip90, id)
    if (isPastEnd) return []
    const person = params.user ? await lookUpPerson(dialer, params.user, call) : { pubkey: customer, hints: [] }
    const { user, mutes } = await this.users.read({ person, appRelays, isPersonal: !feed.isSameForAll, mayDial })
    const ids = await this.listings.page(feed, { user, mutes, at, shown, limit: params.max_results }, customer, signal)
    return tagsFor('e', ids, publicRelayUrl(config))
  }
}
