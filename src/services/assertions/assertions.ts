import { setImmediate as breathe } from 'node:timers/promises'
import { publicRelayUrl } from '../../config/public-relay.js'
import type { Context } from '../../context.js'
import type { Draft } from '../../nostr/job-reply.js'
import { PROFILE, RELAY_LIST } from '../../nostr/relay-list.js'
import type { Signer } from '../../nostr/signer.js'
import type { Background } from '../../runtime/background.js'
import { now } from '../../runtime/clock.js'
import { type Component, degradedBy, type Health, type ReportsHealth } from '../../runtime/component.js'
import { AT_ONCE, type Next } from '../../runtime/loop.js'
import { publicUrl } from '../../runtime/secrets.js'
import {
  ASSERTION_KIND,
  assertionsOn,
  type Progress,
  removeAssertions,
  saveSigningProgress,
  signingProgress,
} from '../../store/people/assertions.js'
import { GRACE_SECONDS, RANKED_CHANNEL, type RankChange, rankChanges } from '../../store/people/rank.js'
import { publishCurrent, saysTheSame } from '../../store/publishing/current.js'
import { type Publication, publish } from '../../store/publishing/outbox.js'
import { Courier } from './courier.js'

const BATCH = 200
const REMOVED_AT_ONCE = 5000
const IDLE_MS = 60_000
const STANDBY_MS = 5000
/** Each batch is followed by this many times its length of rest: a first ranking has some 300,000 people. */
const REST_FACTOR = 4

const ABOUT =
  'NIP-85 assertions. "rank" is personalized PageRank over follow lists, from 0 to 100 on a log scale, so a ring of fresh keys has none. "followers" counts ranked keys.'

function assertionDraft({ pubkey, rank, followers }: RankChange): Draft {
  const tags = [
    ['d', pubkey],
    ['rank', String(rank)],
    ['followers', String(followers)],
  ]
  return { kind: ASSERTION_KIND, tags, content: '' }
}

/** Publishes people's rank as NIP-85 assertions, under a key of its own. One process does so at a time. */
export class Assertions implements Component, ReportsHealth {
  private background?: Background
  private couriers: Courier[] = []

  constructor(
    private readonly context: Context,
    private readonly rankKey: () => Promise<Signer>,
  ) {}

  enable(): void {
    const { cluster, config, supervisor } = this.context
    const background = supervisor.begin('assertions')
    this.background = background
    const lead = (leased: AbortSignal): Promise<void> => this.lead(background, leased)
    background.loop(
      config.rank.enabled
        ? cluster.leading({ name: 'publishing rank', lease: 'assertions', everyMs: STANDBY_MS, lead })
        : { name: 'withdrawing assertions', everyMs: IDLE_MS, step: () => this.withdraw() },
    )
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background?.stop(deadline)
  }

  health(): Health {
    return degradedBy(this.couriers.flatMap(({ trouble }) => trouble ?? []).join('; '))
  }

  private async lead(background: Background, leased: AbortSignal): Promise<void> {
    const { context } = this
    const signer = await this.rankKey()
    const held = await signingProgress(context.db.sql)
    const signed = held?.key === signer.pubkey ? held : { key: signer.pubkey, cursor: 0 }
    await saveSigningProgress(context.db.sql, signed)
    const identity = await publishCurrent(context.db.sql, signer, this.identityDrafts(), [])
    this.couriers = [...new Set(context.config.rank.publish_to)].map(
      (url) => new Courier(context, { url, signer, identity, signed, signal: leased }),
    )
    const deliveries = this.couriers.map((courier) =>
      background.loop({ name: 'sending assertions', everyMs: IDLE_MS, step: () => courier.step() }, leased),
    )
    const step = async (): Promise<Next | undefined> => {
      const next = await this.signChanges(signer, signed)
      if (next) for (const delivery of deliveries) delivery.wake()
      return next
    }
    const signing = background.loop(
      { name: 'signing assertions', everyMs: IDLE_MS, wakeOn: [RANKED_CHANNEL], step },
      leased,
    )
    await Promise.all([signing, ...deliveries].map(({ done }) => done))
    this.couriers = []
  }

  private async signChanges(signer: Signer, signed: Progress): Promise<Next | undefined> {
    const { sql: pool } = this.context.db
    const startedAt = performance.now()
    const changes = await rankChanges(pool, signed.cursor, BATCH)
    const cursor = changes.at(-1)?.changed
    if (cursor === undefined) return undefined
    const subjects = changes.map(({ pubkey }) => pubkey)
    const held = await assertionsOn(pool, signer.pubkey, subjects)
    const publications: Publication[] = []
    for (const change of changes) {
      const [draft, before] = [assertionDraft(change), held.get(change.pubkey)]
      const dated = before?.created_at
      // A rank of 0 is said only to take another back, and is not kept for ever.
      if (saysTheSame(before, draft) || (change.rank === 0 && dated === undefined)) continue
      const event = await signer.sign({ ...draft, created_at: Math.max(now(), (dated ?? 0) + 1) })
      publications.push({ event, relays: [], keepSeconds: change.rank === 0 ? GRACE_SECONDS : undefined })
      await breathe()
    }
    await pool.begin(async (sql) => {
      await publish(sql, publications)
      await saveSigningProgress(sql, { ...signed, cursor })
    })
    signed.cursor = cursor
    return changes.length < BATCH ? AT_ONCE : { waitMs: REST_FACTOR * (performance.now() - startedAt) }
  }

  private identityDrafts(): Draft[] {
    const { config } = this.context
    const { name, picture } = config.profile
    const website = config.http.public_url ? publicUrl(config.http.public_url) : undefined
    const profile = { name: `${name} rank`, about: ABOUT, picture: picture ?? undefined, website, bot: true }
    const relays = [publicRelayUrl(config) ?? [], config.rank.publish_to.map(publicUrl)].flat()
    return [
      { kind: PROFILE, tags: [], content: JSON.stringify(profile) },
      { kind: RELAY_LIST, tags: relays.map((url) => ['r', url, 'write']), content: '' },
    ]
  }

  /** With rank off, the own relay must not go on serving the last that there was. */
  private async withdraw(): Promise<Next> {
    const { sql } = this.context.db
    if ((await removeAssertions(sql, REMOVED_AT_ONCE)) > 0) return AT_ONCE
    if (await signingProgress(sql)) await saveSigningProgress(sql, null)
    return 'finished'
  }
}
