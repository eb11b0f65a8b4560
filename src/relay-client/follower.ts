import type { NostrEvent } from '../nostr/event.js'
import { clip, type Span, subtract, unite } from '../nostr/spans.js'
import { backoff, HOUR, now, pause, Wakeup } from '../runtime/clock.js'
import type { Gap } from '../shapes/sync-report.js'
import { Backlog, type Taking } from './backlog.js'
import type { Lists, Query } from './lists.js'
import { Reader, type ReadOptions } from './read/reader.js'
import type { Session } from './session.js'
import { type Subscribing, Subscription } from './subscription.js'

/** Readings of a gap before it is given up. */
const TRIES = 3

export interface Following extends Omit<Subscribing, 'onEvent' | 'onGap'>, Omit<Taking, 'take'> {
  /** Gets verified events that match; the same one may come again. If it rejects, they are read again. */
  take(events: NostrEvent[], isStored: boolean): unknown
  /** Without it, only the stored events within each filter's `limit` are heard. All times are seconds. */
  catchUp?: ReadOptions & {
    /** How far back stored events are wanted. */
    reach(filter: Query): number
    /** How long after its date an event may reach the relay: after a break, that much more is read again. */
    lateness: number
    /** The last twice this long is read again this often, for what the relay stored and never sent. */
    sweep?: number
    /** With what could not be read. */
    onDone?(gaps: Gap[]): void
  }
}

/** Hears what a relay holds under some filters, then each new event, and what was missed in between. */
export class Follower {
  readonly subscription: Subscription
  /** For each filter, the seconds that have to be read. */
  private readonly owed: Span[][]
  private readonly debt = new Wakeup()
  /** Up to when nothing is known to have been missed. */
  private heardUntil?: number

  constructor(
    private readonly session: Session,
    private readonly lists: Lists,
    private readonly options: Following,
  ) {
    this.owed = options.filters.map(() => [])
    const live = new Backlog(options.filters, { ...options, take: (events) => this.takeLive(events) })
    this.subscription = new Subscription(session, lists, {
      ...options,
      onGap: options.catchUp && (() => this.oweSinceHeard()),
      onEvent: (json) => {
        live.take(json)
        if (live.full) session.hold(() => live.room())
      },
    })
  }

  /** Until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    await Promise.all([this.subscription.run(signal), this.keepUp(signal)])
  }

  /** Reads what is stored, once. Throws if the relay cannot be read. */
  async readStored(): Promise<Gap[]> {
    this.owe(0)
    return this.readOwed()
  }

  private async takeLive(events: NostrEvent[]): Promise<void> {
    try {
      await this.options.take(events, false)
    } catch {
      // Whoever failed has said why.
      if (this.options.catchUp) this.owe(0)
      else setTimeout(() => this.subscription.renew(), 5000).unref()
    }
  }

  private oweSinceHeard(): void {
    const confirmed = Math.floor((this.subscription.confirmedAt ?? 0) / 1000)
    this.owe(Math.max(this.heardUntil ?? 0, confirmed) - (this.options.catchUp?.lateness ?? 0))
  }

  private owe(since: number): void {
    const { filters, catchUp } = this.options
    for (const [index, filter] of filters.entries()) {
      const wanted = { since: Math.max(1, now() - (catchUp?.reach(filter) ?? 0)), until: now() + HOUR }
      this.owed[index] = clip(unite([...(this.owed[index] ?? []), { ...wanted, since }]), wanted)
    }
    this.debt.wake()
  }

  private async keepUp(signal: AbortSignal): Promise<void> {
    const { catchUp } = this.options
    if (!catchUp) return
    const { sweep = Number.POSITIVE_INFINITY } = catchUp
    for (let failures = 0, sweptAt = now(); !signal.aborted; ) {
      if (now() - sweptAt >= sweep) {
        sweptAt = now()
        this.owe(sweptAt - 2 * sweep)
      }
      if (!this.session.isOpen || this.owed.every((spans) => spans.length === 0)) {
        await this.debt.wait(Math.max(1, sweptAt + sweep - now()) * 1000, signal)
        continue
      }
      const gaps = await this.readOwed().catch(() => undefined)
      if (signal.aborted) return
      if (!gaps || (gaps.length > 0 && failures + 1 < TRIES)) {
        for (const gap of gaps ?? []) for (const spans of this.owed) spans.push(gap)
        await pause(backoff(failures++, 500, 10_000), signal)
        continue
      }
      failures = 0
      catchUp.onDone?.(gaps)
    }
  }

  /** What was covered before a failure is not read again. */
  private async readOwed(): Promise<Gap[]> {
    const { session, lists, options } = this
    const gaps: Gap[] = []
    const startedAt = now()
    for (const [index, { limit: _, ...query }] of options.filters.entries()) {
      const spans = unite(this.owed[index]?.splice(0) ?? []).reverse()
      const backlog = new Backlog([query], { ...options, take: (events) => options.take(events, true) })
      const reader = new Reader(session, lists, query, backlog, options.catchUp)
      try {
        for (const span of spans) await reader.read(span)
        await backlog.room()
      } catch (error) {
        const done = await backlog.room().then(
          () => backlog.covered,
          () => [],
        )
        this.owed[index]?.push(...subtract(spans, done))
        throw error
      }
      gaps.push(...backlog.gaps)
    }
    this.heardUntil = startedAt
    return gaps
  }
}
