import { peekEvent } from '../nostr/event-head.js'
import { chunks } from '../runtime/chunks.js'
import { backoff, pause, Wakeup } from '../runtime/clock.js'
import { messageOf } from '../runtime/problem.js'
import type { Lists, Query } from './lists.js'
import { causeOfRefusal } from './refusal.js'
import { type Ending, reasonOf, refusalIn } from './requests.js'
import type { Session } from './session.js'

/** With the 10 s that a request may take, a relay that has gone deaf is found out within 30 s. */
const RENEW_MS = 15_000
const MAX_RETRY_MS = 15_000
/** The old subscription outlives the new one's EOSE by this much, to deliver what was on its way. */
const OVERLAP_MS = 500
/** strfry's most, where it validates filters. */
const FILTERS_AT_ONCE = 3
const REMEMBERED_IDS = 200

export interface Subscribing {
  /** With no `limit`, 2 is sent. None has a `since`, since a new event may well bear an older date. */
  filters: (Query & { limit?: number })[]
  /** An event as the relay sent it, unchecked. */
  onEvent(json: Buffer): void
  /**
   * Called when events may have gone unheard: after each break, and when a renewal shows one. If it is given, the stored
   * events that a relay sends on subscribing serve only to show that, and do not go to `onEvent`.
   */
  onGap?(): void
  /** Called when `isListening` or `trouble` has changed. */
  onChange?(): void
  renewMs?: number
}

/** Keeps a subscription open. It counts only once the relay has confirmed it, and is renewed to find out if it died. */
export class Subscription {
  isListening = false
  /** Why it is not listening, once a second attempt has not mended that. */
  trouble?: string
  /** When the relay last confirmed it, as `Date.now()`. */
  confirmedAt?: number
  private readonly broken = new Wakeup()
  private isBroken = false
  private wasRefused = false
  /** The last renewal was refused as too fast. The old subscription is kept, but nothing shows that it lives. */
  private isUnrenewed = false
  private readonly ends: (() => void)[] = []
  private readonly heard = new Set<string>()
  private filtersAtOnce = FILTERS_AT_ONCE

  constructor(
    private readonly session: Session,
    private readonly lists: Lists,
    private readonly options: Subscribing,
  ) {}

  /** Until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    const { session } = this
    for (let failures = 0; !signal.aborted; ) {
      const startedAt = performance.now()
      const trouble = await this.subscribe(signal).catch(messageOf)
      if (signal.aborted) break
      if (this.isUnrenewed) {
        if (failures++ > 0) this.note(false, trouble)
        await this.broken.wait((this.options.renewMs ?? RENEW_MS) / 2, signal)
        continue
      }
      if (trouble === undefined) {
        this.note(true)
        await this.broken.wait(this.options.renewMs ?? RENEW_MS, signal)
        if (!this.isBroken || performance.now() - startedAt > MAX_RETRY_MS) failures = 0
        if (!this.isBroken || signal.aborted) continue
      }
      const isNews = failures > (trouble ? 0 : 3) || (trouble !== undefined && !session.isOpen)
      this.note(false, isNews ? (trouble ?? 'the relay keeps ending the subscription') : undefined)
      await pause(Math.max(session.waitMs + 1, backoff(failures++, 100, MAX_RETRY_MS)), signal)
    }
    this.unsubscribe()
    this.isListening = false
  }

  /** Subscribes anew, so that the stored events come again. */
  renew(): void {
    this.isBroken = true
    this.broken.wake()
  }

  /** Resolves to what went wrong. */
  private async subscribe(signal: AbortSignal): Promise<string | undefined> {
    const { session, lists, options } = this
    const isRenewal = (this.isListening || this.isUnrenewed) && !this.isBroken
    this.isUnrenewed = false
    const failure = await session.open()
    if (failure) return failure.message
    if (!isRenewal) this.unsubscribe()
    this.isBroken = false
    const stored: string[] = []
    const filters = (await Promise.all(options.filters.map((filter) => lists.fit(filter, this.wasRefused)))).flat()
    const groups = chunks(filters, this.filtersAtOnce)
    const old = this.ends.length
    const endings = await Promise.all(groups.map((group) => this.request(group, stored)))
    const failed = endings.find(({ type }) => type !== 'EOSE')
    const refusal = failed && refusalIn(failed)
    const isTooFast = causeOfRefusal(refusal) === 'rate'
    this.wasRefused = Boolean(refusal) && !isTooFast
    this.isUnrenewed = isRenewal && isTooFast && !/subscription|concurrent/i.test(refusal ?? '')
    if (failed && this.isUnrenewed) {
      for (const end of this.ends.splice(old)) end()
      return `it does not renew our subscription: ${reasonOf(failed)}`
    }
    if (!failed && isRenewal) await pause(OVERLAP_MS, signal)
    for (const end of this.ends.splice(0, old)) end()
    // A relay that ends every subscription at once can still be asked again and again.
    if (refusal === '' || (!failed && (!isRenewal || stored.some((id) => !this.heard.has(id))))) options.onGap?.()
    for (const id of stored) this.remember(id)
    if (!failed) return undefined
    if (refusal && /filters/i.test(refusal)) this.filtersAtOnce = 1
    this.unsubscribe()
    const login = session.current?.login.failure
    return `it does not take our subscription: ${reasonOf(failed)}${login ? ` (logging in failed: ${login})` : ''}`
  }

  private async request(filters: object[], stored: string[]): Promise<Ending> {
    const { session, options } = this
    const requests = session.current?.requests
    let id = ''
    const onEvent = (json: Buffer): boolean => {
      const head = options.onGap && peekEvent(json)
      if (head && !requests?.isLive(id)) return stored.length > REMEMBERED_IDS || stored.push(head.id) > 0
      if (head) this.remember(head.id)
      options.onEvent(json)
      return true
    }
    const request = (): ['REQ', string, ...object[]] => {
      id = session.nextId()
      return ['REQ', id, ...filters.map((filter) => ({ limit: 2, ...filter }))]
    }
    const ending = await session.once(request, { listen: () => onEvent, onBreak: () => this.renew() })
    this.ends.push(() => requests?.unsubscribe(id))
    return ending
  }

  private remember(id: string): void {
    this.heard.delete(id)
    this.heard.add(id)
    if (this.heard.size > 2 * REMEMBERED_IDS) this.heard.delete(this.heard.values().next().value as string)
  }

  private unsubscribe(): void {
    for (const end of this.ends.splice(0)) end()
  }

  private note(isListening: boolean, trouble?: string): void {
    const isChange = isListening !== this.isListening || (trouble ?? this.trouble) !== this.trouble
    if (isListening) this.confirmedAt = Date.now()
    this.isListening = isListening
    this.trouble = isListening ? undefined : (trouble ?? this.trouble)
    if (isChange) this.options.onChange?.()
  }
}
