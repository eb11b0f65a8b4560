import { expirationOf, type NostrEvent } from '../../nostr/event.js'
import type { Background } from '../../runtime/background.js'
import { MINUTE, now } from '../../runtime/clock.js'
import { AT_ONCE, type Loop, type Next } from '../../runtime/loop.js'
import { eventTexts, ownIdsSince } from '../../store/archive/event-queries.js'
import type { Database } from '../../store/database.js'
import { OWN_EVENTS_CHANNEL } from '../../store/publishing/outbox.js'
import { hearPassing } from '../../store/publishing/passing-events.js'
import type { Subscriptions } from './subscriptions.js'

const MAX_IDS = 20_000
const BATCH = 200
const IDLE_MS = 5000
/** An event is dated when it is signed, somewhat before it commits. */
const DATING_SLACK = 5 * MINUTE

/** Brings what any process publishes to this process's subscribers. */
export class LiveFeed {
  private readonly startedAt = now()
  private heardAt = this.startedAt
  private readonly heard = new Set<string>()
  private readonly waiting: string[] = []
  private missedSince?: number
  private loop?: Loop

  constructor(
    private readonly db: Database,
    private readonly subscriptions: Subscriptions,
  ) {}

  /** Listens until `background` stops. */
  async start(background: Background): Promise<void> {
    this.loop = background.loop({ name: 'passing on own events', everyMs: IDLE_MS, step: () => this.step() })
    const untilAbort = (stop: () => void): void => background.signal.addEventListener('abort', stop)
    const catchUp = (): void => {
      this.missedSince ??= Math.max(this.startedAt, this.heardAt - DATING_SLACK)
      this.loop?.wake()
    }
    untilAbort(await this.db.listen(OWN_EVENTS_CHANNEL, (ids) => this.hear(ids.split(',')), catchUp))
    untilAbort(await hearPassing(this.db, (events) => events.map((event) => this.broadcast(event))))
  }

  private hear(ids: string[]): void {
    this.heardAt = now()
    for (const id of ids) {
      if (this.heard.has(id)) continue
      this.heard.add(id)
      if (this.subscriptions.size > 0 && this.waiting.length < MAX_IDS) this.waiting.push(id)
    }
    if (this.heard.size > 2 * MAX_IDS) for (const id of [...this.heard].slice(0, MAX_IDS)) this.heard.delete(id)
    this.loop?.wake()
  }

  private async step(): Promise<Next | undefined> {
    if (this.missedSince !== undefined) {
      this.hear(await ownIdsSince(this.db.sql, this.missedSince, MAX_IDS))
      this.missedSince = undefined
    }
    const ids = this.waiting.slice(0, BATCH)
    if (ids.length === 0) return undefined
    const texts = await eventTexts(
      this.db.sql,
      ids.map((id) => ({ id, isOwn: true })),
    )
    this.waiting.splice(0, ids.length)
    for (const json of ids.flatMap((id) => texts.get(id) ?? [])) this.broadcast(JSON.parse(json), json)
    return AT_ONCE
  }

  private broadcast(event: NostrEvent, json = JSON.stringify(event)): void {
    if ((expirationOf(event) ?? Infinity) > now()) this.subscriptions.broadcast(event, json)
  }
}
