import { publicRelayUrl } from '../../config/public-relay.js'
import type { Config } from '../../config/schema.js'
import type { Context } from '../../context.js'
import { listedHomeRelays } from '../../net/unlisted.js'
import type { Draft } from '../../nostr/job-reply.js'
import { PROFILE, RELAY_LIST } from '../../nostr/relay-list.js'
import { DAY, now } from '../../runtime/clock.js'
import { publicUrl } from '../../runtime/secrets.js'
import { listed } from '../../runtime/wording.js'
import { hasNotesSince } from '../../store/feeds/sightings.js'
import { saveFeedStates } from '../../store/feeds/states.js'
import { hasRank } from '../../store/people/rank.js'
import { publishCurrent, takeBack } from '../../store/publishing/current.js'
import { type Destination, publish } from '../../store/publishing/outbox.js'
import {
  describeParams,
  HANDLER_KIND,
  HEARTBEAT_SECONDS,
  handlerId,
  heartbeatDraft,
  OWN_MARK,
  pageUrlOf,
} from '../nip90/announcements.js'
import { FEED_KIND, type KeyedFeed, type OfferedFeed } from './door.js'

/** Amethyst hides an announcement that is a year old, and lists newer ones first. */
const RENEW_SECONDS = 7 * DAY

const HINDRANCES = {
  address: "apps fetch a feed's notes from the bot's own relay, which needs http.public_url",
  notes: 'the archive has no note of the last week, and the synchronizer is off',
  rank: 'nobody has a rank yet (see rank.enabled and rank.seeds)',
}

/**
 * Kinds 0, 10002 and 31990. Apps fetch a feed's notes from its write relays, so only the own relay is one. There is no
 * `web` tag, since noStrudel hides a feed that has one.
 */
export function feedDrafts({ feed, job }: Pick<OfferedFeed, 'feed' | 'job'>, config: Config): Draft[] {
  const { name, picture } = config.profile
  const profile = {
    name: feed.title,
    about: `${feed.about} By ${name}.`,
    picture: picture ?? undefined,
    website: pageUrlOf(config),
    bot: true,
  }
  const offer = {
    ...profile,
    image: profile.picture,
    amount: 'free',
    personalized: !feed.isSameForAll,
    encryptionSupported: true,
    nip90Params: describeParams(job),
  }
  const own = publicRelayUrl(config) ?? ''
  const inboxes = listedHomeRelays(config)
    .map(publicUrl)
    .filter((url) => url !== own)
  const handlerTags = [
    ['d', handlerId(feed)],
    ['k', String(FEED_KIND)],
  ]
  return [
    { kind: PROFILE, tags: [OWN_MARK], content: JSON.stringify(profile) },
    { kind: RELAY_LIST, tags: [['r', own], ...inboxes.map((url) => ['r', url, 'read']), OWN_MARK], content: '' },
    { kind: HANDLER_KIND, tags: handlerTags, content: JSON.stringify(offer) },
  ]
}

/** Keeps each feed in apps' lists for as long as it can be served, and no longer. */
export class FeedAnnouncer {
  private readonly home: Destination[]
  /** For each feed, why it is not announced; null if it is. */
  private readonly hindrances = new Map<OfferedFeed, string | null>()
  private beatAt = 0
  private renewedAt = now()

  constructor(
    private readonly context: Context,
    private readonly offered: OfferedFeed[],
  ) {
    this.home = context.config.nostr.relays.map((url) => ({ url, trusted: true }))
  }

  get announced(): OfferedFeed[] {
    return this.offered.filter((offer) => this.hindrances.get(offer) === null)
  }

  /** To be called every few seconds. */
  async tend(): Promise<void> {
    const found = await this.findHindrances()
    const changed = this.offered.filter((offer) => found.get(offer) !== this.hindrances.get(offer))
    const isRenewal = now() - this.renewedAt >= DAY
    for (const offer of isRenewal ? this.offered : changed) {
      await (found.get(offer) ? this.withdraw(offer) : this.announce(offer))
    }
    if (isRenewal) this.renewedAt = now()
    if (changed.length > 0) await this.note(changed, found)
    if (changed.length > 0 || now() - this.beatAt >= HEARTBEAT_SECONDS) await this.beat()
  }

  async withdraw({ feed, signer }: KeyedFeed): Promise<void> {
    await takeBack(this.context.db.sql, signer, { kind: HANDLER_KIND, d: handlerId(feed) }, this.home)
  }

  private async announce(offer: OfferedFeed): Promise<void> {
    const { config, db } = this.context
    await publishCurrent(db.sql, offer.signer, feedDrafts(offer, config), this.home, RENEW_SECONDS)
  }

  private async findHindrances(): Promise<Map<OfferedFeed, string | null>> {
    const { config, db } = this.context
    const forAll = (reason: string): Map<OfferedFeed, string> => new Map(this.offered.map((offer) => [offer, reason]))
    if (!publicRelayUrl(config)) return forAll(HINDRANCES.address)
    if (!config.synchronizer.enabled && !(await hasNotesSince(db.sql, now() - 7 * DAY))) return forAll(HINDRANCES.notes)
    const isRanked = await hasRank(db.sql)
    return new Map(this.offered.map((offer) => [offer, offer.feed.needsRank && !isRanked ? HINDRANCES.rank : null]))
  }

  private async note(changed: OfferedFeed[], found: Map<OfferedFeed, string | null>): Promise<void> {
    const { db, log } = this.context
    const states = [...found].map(([{ feed, signer }, reason]) => {
      const { name, title, about } = feed
      return { name, pubkey: signer.pubkey, announced: reason === null, reason, title, about }
    })
    await saveFeedStates(db.sql, states)
    for (const [offer, reason] of found) this.hindrances.set(offer, reason)
    for (const reason of new Set(changed.map((offer) => found.get(offer)))) {
      const names = listed(changed.flatMap((offer) => (found.get(offer) === reason ? offer.feed.name : [])))
      log.info({ component: 'dvm' }, reason ? `feeds not announced: ${names}; ${reason}` : `feeds announced: ${names}`)
    }
  }

  private async beat(): Promise<void> {
    const at = Math.max(now(), this.beatAt + 1)
    const beats = await Promise.all(
      this.announced.map(({ feed, signer }) => signer.sign({ ...heartbeatDraft(feed, at), created_at: at })),
    )
    await publish(
      this.context.db.sql,
      beats.map((event) => ({ event, relays: this.home })),
    )
    this.beatAt = at
  }
}
