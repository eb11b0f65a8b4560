import type { DialFailure } from '../../net/failure.js'
import type { NostrEvent } from '../../nostr/event.js'
import { peekEvent } from '../../nostr/event-head.js'
import { batched } from '../../runtime/batcher.js'
import { now, pause } from '../../runtime/clock.js'
import { plainText } from '../../runtime/text.js'
import { Halt } from '../halt.js'
import { readRefusal } from '../refusal.js'
import type { Session } from '../session.js'
import { type Meaning, meaningOf } from './meaning.js'
import { Pace, Refusals, sharedHoldMs } from './pace.js'

/** So many passing refusals in a row are the relay's trouble, not the events'. */
const FAILING_AFTER = 8
const TRIES = 3
const PATIENCE_MS = 120_000
const NO_MORE = 'the relay takes no more for now'
/** A hold that is longer than this outlives the process. */
const LONG_HOLD_MS = 15_000

/** `again`: it was not sent, or lost through no fault of its own. `lost`: the connection ended first. */
export interface Answer {
  meaning: Exclude<Meaning, 'log-in'> | 'again' | 'lost'
  /** The relay's words, made safe to show, or ours. */
  reason: string
}

/** `unsent` is no verdict on the event: the relay cannot be reached, or takes nothing before `retryAt`. */
export interface Verdict {
  outcome: 'accepted' | 'duplicate' | 'refused' | 'unsent'
  reason: string
  retryAt?: number
  /** At every try, which is how relays refuse a message that is too large. */
  hasHungUp?: boolean
}

export interface Publishing {
  patienceMs?: number
  isBackground?: boolean
  /** Asked after each wait, just before the event would go. */
  isStillWanted?(): Promise<boolean>
}

/** Hands events to one relay at the relay's pace, and gets a definite answer for each. */
export class Writer {
  private readonly refusals = new Refusals()
  /** Relays limit replaceable events apart from the rest, and a backlog of those must not hold up an answer. */
  readonly paces = { answers: new Pace(this.refusals), background: new Pace(this.refusals) }
  /** Why it takes nothing, until it does. */
  trouble?: string
  usedAt = performance.now()
  /** Told when `trouble` begins or ends. */
  onTrouble?: () => void
  onAnswer?: (answer: Answer, event: NostrEvent) => void
  private readonly waiting: Record<'answers' | 'background', (() => void)[]> = { answers: [], background: [] }
  private onWire = 0
  private errors = 0
  private losses = 0
  private lostConnection?: unknown
  private hasRecalled = false

  constructor(readonly session: Session) {}

  get destination(): { url: string; trusted: boolean } {
    return this.session.options
  }

  /** Events that are on the wire, or wait for their turn. */
  get load(): number {
    return this.onWire + this.waiting.answers.length + this.waiting.background.length
  }

  /** Milliseconds until the next event, or the next dial, may go. */
  waitMs(isBackground: boolean): number {
    const at = performance.now()
    const { answers, background } = this.paces
    // An answer that was refused gets the first place that the relay has again.
    const behind = isBackground ? Math.max(background.waitMs(at), answers.isHeld ? answers.waitMs(at - 1000) : 0) : 0
    const shared = isBackground ? (this.session.options.habits.get('backgroundUntil') ?? 0) * 1000 - Date.now() : 0
    return Math.max(this.session.waitMs, answers.waitMs(at), behind, shared)
  }

  /** Resolves to why not, if there is no connection. While it backs off it does not dial. */
  async connect(): Promise<DialFailure | undefined> {
    const { session } = this
    this.usedAt = performance.now()
    if (session.isOpen) return void this.recall()
    const isDue = session.waitMs === 0
    const failure = await session.open()
    this.recall()
    // A relay that keeps dropping connections is well again only once it answers.
    if (isDue && failure?.kind !== 'cancelled' && (failure || this.losses === 0)) this.setTrouble(failure?.message)
    return failure
  }

  /** Sends once, on the present connection, as soon as few enough events are on the wire. Answers go first. */
  async send(event: NostrEvent, isBackground: boolean): Promise<Answer> {
    const lane = isBackground ? 'background' : 'answers'
    await new Promise<void>((admit) => {
      this.waiting[lane].push(admit)
      this.admit()
    })
    try {
      if (!this.session.isOpen || this.waitMs(isBackground) > 0) return { meaning: 'again', reason: 'not sent yet' }
      const sentAt = performance.now()
      this.paces[lane].sent(sentAt)
      const answer = await this.submit(event).catch((error): Answer => {
        // A login that could not be repeated: the next try shows whether the relay needs one.
        if (error instanceof Halt) return { meaning: 'again', reason: error.message }
        throw error
      })
      this.usedAt = performance.now()
      this.learn(lane, answer, sentAt)
      this.onAnswer?.(answer, event)
      return answer
    } finally {
      this.onWire--
      this.admit()
    }
  }

  /** Waits for the pace and connects. Resolves to an `unsent` if that fails, or means a wait of more than `patienceMs`. */
  async reach(
    { patienceMs = PATIENCE_MS, isBackground = false }: Publishing = {},
    reason = NO_MORE,
  ): Promise<Verdict | undefined> {
    const { signal } = this.session.options
    const deadline = performance.now() + patienceMs
    for (let dials = 1; !signal.aborted; dials++) {
      const waitMs = this.waitMs(isBackground)
      if (waitMs > 0 && performance.now() + waitMs > deadline)
        return { outcome: 'unsent', reason: this.trouble ?? reason, retryAt: now() + Math.ceil(waitMs / 1000) }
      if (waitMs > 0) await pause(waitMs + 1, signal)
      const failure = await this.connect()
      if (signal.aborted) break
      if (!failure) return undefined
      if (failure.isOurs || failure.isTimeout || dials >= TRIES) return { outcome: 'unsent', reason: failure.message }
    }
    return { outcome: 'unsent', reason: 'interrupted' }
  }

  /** Connects, waits for the pace and tries again, unless that means a wait of more than `patienceMs`. */
  async publish(event: NostrEvent, publishing: Publishing = {}): Promise<Verdict> {
    const { patienceMs = PATIENCE_MS, isBackground = false, isStillWanted } = publishing
    const deadline = performance.now() + patienceMs
    for (let tries = 0, losses = 0, reason = NO_MORE; ; ) {
      const unsent = await this.reach({ patienceMs: deadline - performance.now(), isBackground }, reason)
      if (unsent) return unsent
      if (isStillWanted && !(await isStillWanted())) return { outcome: 'unsent', reason: 'it is no longer wanted' }
      const { meaning, reason: said } = await this.send(event, isBackground)
      if (meaning === 'accepted') return { outcome: /^duplicate/i.test(said) ? 'duplicate' : 'accepted', reason: said }
      if (meaning !== 'again') reason = said
      if (meaning === 'again' || meaning === 'slow-down') continue
      if (meaning === 'lost' && ++losses >= TRIES) return { outcome: 'refused', reason, hasHungUp: true }
      if (meaning === 'permanent' || ++tries >= TRIES) return { outcome: 'refused', reason }
    }
  }

  private admit(): void {
    while (this.onWire < (this.session.options.habits.get('refusals') ? 1 : this.refusals.window)) {
      const next = this.waiting.answers.shift() ?? this.waiting.background.shift()
      if (!next) return
      this.onWire++
      next()
    }
  }

  private async submit(event: NostrEvent): Promise<Answer> {
    const { session } = this
    const { current } = session
    const ending = await session.once(() => ['EVENT', event])
    const said = 'reason' in ending ? ending.reason : ''
    const reason = plainText(said)
    const meaning = meaningOf(ending.type === 'OK' && ending.accepted, said)
    if (ending.type === 'OK' || (ending.type === 'NOTICE' && meaning === 'slow-down')) {
      if (meaning !== 'log-in') return { meaning, reason }
      // Where the signer was away, or the relay never answered, a later login may work.
      const mayWork = current?.login.accepted === null || (readRefusal(said).wantsLogin && current?.login.count === 0)
      return { meaning: mayWork ? 'passing' : 'permanent', reason }
    }
    if (current?.requests.isOpen && (await this.isStored(event.id))) return { meaning: 'accepted', reason: '' }
    if (current?.requests.isOpen)
      return { meaning: 'passing', reason: ending.type === 'NOTICE' ? reason : 'the relay sent no OK in time' }
    // Only the first event can have caused it, by its size.
    const isFirst = this.lostConnection !== current && !session.options.signal.aborted
    this.lostConnection = current
    return { meaning: isFirst ? 'lost' : 'again', reason: current?.requests.connection.closeReason ?? reason }
  }

  /** Some relays store an event and send no OK. With no EOSE either the socket is half open, and the session hangs up. */
  private readonly isStored = batched(100, async (ids: string[]) => {
    const { session } = this
    const found = new Set<string | undefined>()
    const onEvent = (json: Buffer): boolean => found.add(peekEvent(json)?.id).size <= 2 * ids.length
    await session.once(() => ['REQ', session.nextId(), { ids, limit: ids.length }], { listen: () => onEvent })
    return ids.map((id) => found.has(id))
  })

  private learn(lane: 'answers' | 'background', { meaning, reason }: Answer, sentAt: number): void {
    const { habits } = this.session.options
    const pace = this.paces[lane]
    if (meaning === 'again') return
    // One dropped connection is no news.
    this.losses = meaning === 'lost' ? this.losses + 1 : 0
    if (this.losses > 1) this.setTrouble(reason)
    if (meaning === 'lost') return
    this.errors = meaning === 'passing' ? this.errors + 1 : 0
    if (this.errors >= FAILING_AFTER) pace.holdUntil(this.usedAt + Math.min(10_000, this.errors * 50))
    const ban = meaning === 'slow-down' ? readRefusal(reason).banSeconds : undefined
    this.setTrouble(ban === undefined ? undefined : `it has banned us for now: ${reason}`)
    if (ban !== undefined) this.paces.answers.holdUntil(this.usedAt + ban * 1000)
    const counted = this.refusals.count
    if (meaning === 'slow-down') {
      pace.refused(sentAt, this.usedAt)
      if (this.refusals.count > counted) this.tally((habits.get('refusals') ?? 0) + 1)
    } else if (meaning === 'accepted') {
      const wasHeld = pace.isHeld
      pace.accepted(sentAt)
      if (this.refusals.count === 0) this.tally(0)
      if (wasHeld || pace.gap === 0) habits.set(`${lane}Gap`, Math.round(pace.gap) || undefined)
    }
    const holdMs = this.paces.answers.waitMs(this.usedAt)
    if (meaning === 'slow-down' && holdMs > LONG_HOLD_MS) habits.set('closedUntil', now() + Math.ceil(holdMs / 1000))
  }

  /** The relay also counts the refusals that other jobs have met, and this process before a restart. */
  private tally(refusals: number): void {
    const { habits } = this.session.options
    const holdMs = sharedHoldMs(refusals)
    habits.set('refusals', refusals || undefined)
    habits.set('backgroundUntil', holdMs > 0 ? now() + holdMs / 1000 : undefined)
  }

  /** So that a restart does not run into the same limit at full speed. */
  private recall(): void {
    if (this.hasRecalled) return
    this.hasRecalled = true
    const { habits } = this.session.options
    for (const lane of ['answers', 'background'] as const) {
      this.paces[lane].gap = habits.get(`${lane}Gap`) ?? 0
      this.paces[lane].holdUntil(performance.now())
    }
    this.paces.answers.holdUntil(performance.now() + ((habits.get('closedUntil') ?? 0) - now()) * 1000)
  }

  private setTrouble(trouble: string | undefined): void {
    const changed = (trouble === undefined) !== (this.trouble === undefined)
    this.trouble = trouble
    if (changed) this.onTrouble?.()
  }
}
