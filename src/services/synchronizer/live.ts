import { serversOf } from '../../net/server-names.js'
import { kindClass } from '../../nostr/event.js'
import { peekEvent } from '../../nostr/event-head.js'
import { selectionOf } from '../../nostr/selection.js'
import type { Subscription } from '../../relay-client/subscription.js'
import type { Background } from '../../runtime/background.js'
import { DAY, HOUR, now, pause } from '../../runtime/clock.js'
import type { Loop } from '../../runtime/loop.js'
import { sharedController, withSignal } from '../../runtime/signals.js'
import { Ingest } from '../../store/archive/ingest.js'
import { FRESH, LOOP } from '../../store/archive/owner.js'
import { noteFollowed } from '../../store/archive/relay-facts.js'
import { addFresh, type FreshRelay, freshRelays } from '../../store/archive/turns.js'
import { VerifierPool } from '../../verifier/verifier-pool.js'
import { CROWDED_CHANNEL, hostName } from './host-turns.js'
import { dueRelays, overrideFor, relayFor } from './sources.js'
import { StrangersView } from './strangers-view.js'
import type { SyncResources } from './sync-run.js'
import { commonOnly } from './turn.js'

const TEND_MS = 15_000
const STANDBY_MS = 3000
const GATHER_MS = 250
/** The recent turns find whatever a deaf subscription missed, so it need not be tested often. */
const RENEW_MS = 900_000
/** A server's connections are needed for checks and syncs too. */
const MOST = { onHost: 2, onServer: 10 }
/** A relay takes another's place only if it brings clearly more. */
const INCUMBENT = 1.5
/** Seconds of trouble for which a relay keeps its place: it may only be restarting. */
const PATIENCE = 30
const MAX_REJECTED = 1000

interface Followed {
  ending: AbortController
  done?: Promise<void>
  subscription?: Subscription
  troubledAt?: number
  /** Since they were last credited. */
  stored: number
  relay: FreshRelay
}

/** `servers` are as `serversOf` gives them. */
type Candidate = FreshRelay & { servers: string[] }

/** The `most` relays that bring the most new events, a few to a host, domain or address. */
export function chooseRelays(relays: Candidate[], isFollowed: (url: string) => boolean, most: number): Candidate[] {
  const worth = ({ url, fresh }: FreshRelay): number => fresh * (isFollowed(url) ? INCUMBENT : 1)
  const taken = new Map<string, number>()
  const hasRoom = ({ servers }: Candidate): boolean => {
    if (servers.some((key, at) => (taken.get(key) ?? 0) >= (at === 0 ? MOST.onHost : MOST.onServer))) return false
    for (const key of servers) taken.set(key, (taken.get(key) ?? 0) + 1)
    return true
  }
  return relays
    .toSorted((a, b) => worth(b) - worth(a))
    .filter(hasRoom)
    .slice(0, most)
}

/** Archives new events as they appear, from one process at a time. It proves no coverage, and holds no host's lease. */
export class Live {
  private tending?: Loop
  private readonly followed = new Map<string, Followed>()
  /** Until when a URL, or a host by its hashed name, is not followed. */
  private readonly resting = new Map<string, number>()
  /** Looked up once for as long as a relay is a candidate. */
  private servers = new Map<string, string[]>()
  private horizon = 0

  constructor(private readonly resources: SyncResources) {}

  start(background: Background): void {
    const { cluster, config } = this.resources.context
    if (config.synchronizer.live.max_relays === 0) return
    const lead = (held: AbortSignal): Promise<void> => this.lead(background, held)
    background.loop(cluster.leading({ name: 'following relays', lease: 'sync live', everyMs: STANDBY_MS, lead }))
  }

  /** Has the relays to follow chosen anew. */
  wake(): void {
    this.tending?.wake()
  }

  private async lead(background: Background, signal: AbortSignal): Promise<void> {
    const { context, metrics } = this.resources
    // Of its own, so that a new event never queues behind a backfill's batches.
    const pool = new VerifierPool(1)
    const unlisten = await context.db.listen(CROWDED_CHANNEL, (host) => {
      for (const [url, { ending, subscription }] of this.followed) {
        if (hostName(url) !== host || !subscription?.isListening) continue
        this.resting.set(host, now() + DAY)
        ending.abort()
      }
    })
    const step = async (): Promise<void> => {
      await this.tend(pool, signal)
      // Time for the new subscriptions to open.
      await pause(1000, signal)
      metrics.followed.set([...this.followed.values()].filter((each) => each.subscription?.isListening).length)
    }
    this.tending = background.loop({ name: 'choosing relays to follow', everyMs: TEND_MS, step }, signal)
    await this.tending.done
    unlisten()
    await Promise.all([...this.followed.values()].map(({ done }) => done))
    metrics.followed.set(0)
    await pool.close()
  }

  private async tend(pool: VerifierPool, parent: AbortSignal): Promise<void> {
    const { context, traffic } = this.resources
    const { db, config, archive } = context
    for (const [url, each] of this.followed) {
      const { stored } = each
      each.stored = 0
      await addFresh(db.sql, each.relay.id, stored)
      each.troubledAt = each.subscription?.trouble ? (each.troubledAt ?? now()) : undefined
      if (now() - (each.troubledAt ?? now()) >= PATIENCE) this.resting.set(url, now() + config.synchronizer.interval)
    }
    const listening = [...this.followed.values()].flatMap(({ relay, subscription }) =>
      subscription?.isListening ? relay.id : [],
    )
    if (listening.length > 0) await noteFollowed(db.sql, listening)
    for (const [name, until] of this.resting) if (until <= now()) this.resting.delete(name)
    this.horizon = Math.max((await archive.horizon()) ?? 0, config.synchronizer.time_range.default_start)
    const isPaused = (await archive.refusal(LOOP)) ?? (await traffic.refusal('live'))
    const urls = isPaused ? [] : await dueRelays(context)
    const awake = urls.filter((url) => !this.resting.has(url) && !this.resting.has(hostName(url)))
    const { max_relays: most } = config.synchronizer.live
    const place = async (relay: FreshRelay): Promise<Candidate> => {
      const trusted = overrideFor(config.synchronizer, relay.url) !== undefined
      return { ...relay, servers: this.servers.get(relay.url) ?? (await serversOf(context.dialer, relay.url, trusted)) }
    }
    const candidates = await Promise.all((await freshRelays(db.sql, awake)).map(place))
    this.servers = new Map(candidates.map(({ url, servers }) => [url, servers]))
    const chosen = chooseRelays(candidates, (url) => this.followed.has(url), most)
    for (const { relay, ending } of this.followed.values()) {
      if (!chosen.some(({ id, isByKind }) => id === relay.id && isByKind === relay.isByKind)) ending.abort()
    }
    for (const relay of chosen.filter(({ url }) => !this.followed.has(url))) {
      const followed: Followed = { relay, ending: sharedController(), stored: 0 }
      this.followed.set(relay.url, followed)
      followed.done = withSignal({ parents: [parent, followed.ending.signal] }, (signal) =>
        this.follow(followed, pool, signal),
      ).finally(() => this.followed.delete(relay.url))
    }
  }

  private async follow(followed: Followed, pool: VerifierPool, signal: AbortSignal): Promise<void> {
    const { context, metrics, traffic } = this.resources
    const { config, db, archive: keeper, supervisor } = context
    const { id: relayId, url, isByKind } = followed.relay
    const selection = selectionOf(config.synchronizer.filter)
    const trusted = overrideFor(config.synchronizer, url) !== undefined
    const relay = relayFor(context, { url, trusted, isAnonymous: !trusted, isPrivate: false }, signal)
    const strangers = trusted ? new StrangersView(context, { url, relayId, session: relay.session }, signal) : undefined
    const ingest: Ingest = new Ingest({
      sql: db.sql,
      pool,
      keeper,
      owner: FRESH,
      relayId,
      restriction: strangers,
      signal,
      filter: { ...selection, since: 0, until: Number.MAX_SAFE_INTEGER },
      onCommit: (ids, stored) => {
        followed.stored += stored
        metrics.countEvents(stored, ids.length)
      },
      onReject: ({ cause }) => {
        metrics.rejections.inc({ cause })
        if (ingest.counts.rejected < MAX_REJECTED + ingest.counts.valid) return
        this.resting.set(url, now() + DAY)
        followed.ending.abort()
      },
    })
    let gathering: NodeJS.Timeout | undefined
    const flush = (): void => {
      gathering = undefined
      void traffic.refusal('live').then((refusal) => refusal && followed.ending.abort())
      ingest.flush().catch((error) => {
        // The relay's next turn fetches them.
        if (!signal.aborted) supervisor.report('synchronizer', 'storing live events', error)
        followed.ending.abort()
      })
    }
    const onEvent = (json: Buffer): void => {
      const head = peekEvent(json)
      gathering ??= setTimeout(flush, GATHER_MS)
      // One that is dated far ahead is for the turn that reaches its date.
      if (head && (kindClass(head.kind) === 'ephemeral' || head.time < this.horizon || head.time > now() + HOUR)) return
      ingest.add(json, 0, head?.id ?? null)
      if (ingest.full) relay.session.hold(() => ingest.room())
    }
    const filters = [{ ...(isByKind ? commonOnly(selection) : selection), limit: 1 }]
    const subscription = relay.subscription({ filters, onEvent, renewMs: RENEW_MS })
    followed.subscription = subscription
    await traffic.during(relay.session, () => subscription.run(signal))
    clearTimeout(gathering)
  }
}
