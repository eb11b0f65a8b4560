import type { Filter } from 'nostr-tools/filter'
import type { Acknowledgement, RelayConnection } from '../../../net/relay-connection.js'
import { type NostrEvent, shapeEvent } from '../../../nostr/event.js'
import type { RelayMessage } from '../../../nostr/relay-message.js'
import type { Signer } from '../../../nostr/signer.js'
import type { RelayHabits } from '../../../relay-client/habits.js'
import { Login } from '../../../relay-client/login.js'
import { causeOfRefusal, readRefusal } from '../../../relay-client/refusal.js'
import { pause } from '../../../runtime/clock.js'
import { abortable, withSignal } from '../../../runtime/signals.js'
import { plainText } from '../../../runtime/text.js'

import type { Repeating } from './repetition.js'

/** A relay that ignores `limit` may send all that it has. This many beyond the limit show that. */
const EXCESS = 20
/** After this many requests in a row with no answer, no more are sent. */
const MAX_SILENCES = 3

export interface Timing {
  /** For the whole answer to one request. */
  answerMs: number
  /** A NOTICE names no request, and counts as the answer only if no proper one follows this soon. */
  afterNoticeMs: number
  /** Before each read, and before each write. */
  readGapMs: number
  writeGapMs: number
  /** Before a question is put again, so that one bad moment does not answer both. */
  repeatGapMs: number
  /** How long a relay may take to stop serving what has expired or was deleted. strfry looks every 9 s. */
  sweepMs: number
  /** Before a deletion that met a rate limit is sent again. */
  rateLimitMs: number
}

export interface Answer {
  /** `untried` if it was not sent, or the connection ended. `cut` if we stopped listening to a flood. */
  end: 'answered' | 'refused' | 'silent' | 'cut' | 'untried'
  /** In words that follow a semicolon, unless it was answered. */
  came: string
  /** The relay's own words for a refusal. */
  reason: string
  events: NostrEvent[]
  /** The EOSE, COUNT, NEG-MSG or OK. */
  message?: RelayMessage
}

/** All that the checks need of a relay. */
export type Asking = Omit<Interview, 'budget' | 'follow'>

const answer = (end: Answer['end'], came: string, reason = ''): Answer => ({ end, came, reason, events: [] })
const refusal = (verb: string, reason: string): Answer =>
  answer('refused', `the answer was ${verb} "${plainText(reason, 120)}"`, reason)

/** Whether a refusal is about us or this moment, and so says nothing of what the relay can do. */
export function isAboutUs({ reason }: Answer): boolean {
  return ['rate', 'restricted', 'auth', 'payment', 'pow'].includes(causeOfRefusal(reason))
}

/**
 * Asks one thing at a time on one connection, within a budget. Unlike the relay client's session, it works around no fault, since
 * faults are what it is there to show.
 */
export class Interview implements Repeating {
  /** Every event that came, by id. */
  readonly seen = new Map<string, NostrEvent>()
  /** Requests that may still be sent. */
  budget = 0
  isUnsteady = false
  private sent = 0
  private silences = 0
  private stoppedBy?: string
  private readonly login: Login

  constructor(
    private readonly connection: RelayConnection,
    identity: { signer: Signer; habits: RelayHabits },
    private readonly timing: Timing,
    private readonly signal: AbortSignal,
  ) {
    this.login = new Login(connection, { ...identity, timeoutMs: timing.answerMs })
  }

  get hasChallenged(): boolean {
    return this.connection.challenge !== undefined
  }

  get isLoggedIn(): boolean {
    return this.login.accepted === true
  }

  rest(): Promise<void> {
    return pause(this.timing.repeatGapMs, this.signal)
  }

  awaitChallenge(): Promise<void> {
    return abortable(this.login.awaitChallenge(this.timing.answerMs), this.signal)
  }

  async read(...filters: Filter[]): Promise<Answer> {
    const got = await this.ask('REQ', filters, Math.max(...filters.map(({ limit = 0 }) => limit)) + EXCESS)
    const hasFailed = got.end === 'silent' || (got.end === 'refused' && readRefusal(got.reason).cause === 'trouble')
    if (hasFailed && filters.every(({ search }) => search === undefined)) this.isUnsteady = true
    return got
  }

  async ask(verb: 'REQ' | 'COUNT' | 'NEG-OPEN', parts: unknown[], most = EXCESS): Promise<Answer> {
    const id = `audit-${this.sent}`
    const events: NostrEvent[] = []
    const got = await this.exchange([verb, id, ...parts], this.timing.readGapMs, (message) => {
      if (!('subscription' in message) || message.subscription !== id) return undefined
      if (message.type === 'EVENT') {
        const event = shapeEvent(message.event)
        if (typeof event === 'object') events.push(event)
        return events.length < most ? undefined : answer('cut', 'more events came than were asked for')
      }
      // An empty CLOSED stands for EOSE.
      const isRefusal = 'reason' in message && (message.reason !== '' || verb !== 'REQ')
      return isRefusal ? refusal(message.type, message.reason) : { ...answer('answered', ''), message }
    })
    if (verb !== 'COUNT' && got.end !== 'refused' && got.end !== 'untried') {
      this.connection.send([verb === 'REQ' ? 'CLOSE' : 'NEG-CLOSE', id])
    }
    for (const event of events) this.seen.set(event.id, event)
    return { ...got, events }
  }

  submit(verb: 'EVENT' | 'AUTH', event: NostrEvent): Promise<Answer> {
    const gapMs = verb === 'EVENT' ? this.timing.writeGapMs : this.timing.readGapMs
    return this.exchange([verb, event], gapMs, (message) => {
      if (message.type !== 'OK' || message.id !== event.id) return undefined
      return { ...(message.accepted ? answer('answered', '') : refusal('OK false', message.reason)), message }
    })
  }

  /** Answers the relay's challenge, unless that has been done. */
  async logIn(): Promise<Acknowledgement> {
    const { login } = this
    if (this.stoppedBy && login.count === 0) return { accepted: null, reason: this.stoppedBy }
    if (login.isOffered) this.budget--
    await abortable(login.attempt() ?? Promise.resolve(), this.signal)
    return { accepted: login.accepted ?? null, reason: login.failure ?? 'the relay sent no challenge' }
  }

  /** Subscribes, and gives a function that ends the subscription and says which events came after its EOSE. */
  async follow(filter: Filter): Promise<(() => string[]) | undefined> {
    const id = 'audit-live'
    const { end } = await this.exchange(['REQ', id, filter], this.timing.readGapMs, (message) => {
      if (!('subscription' in message) || message.subscription !== id || message.type === 'EVENT') return undefined
      return answer(message.type === 'EOSE' ? 'answered' : 'refused', '')
    })
    if (end !== 'answered') return undefined
    const ids: string[] = []
    this.connection.onMessage = (message) => {
      const event = message.type === 'EVENT' && message.subscription === id && shapeEvent(message.event)
      if (typeof event === 'object') ids.push(event.id)
    }
    return () => {
      this.connection.send(['CLOSE', id])
      return ids
    }
  }

  private async exchange(
    request: unknown[],
    gapMs: number,
    pick: (message: RelayMessage) => Answer | undefined,
  ): Promise<Answer> {
    const { connection, timing, signal } = this
    const obstacle = this.stoppedBy ?? (this.budget > 0 ? undefined : 'the audit had made all the requests that it may')
    if (obstacle) return answer('untried', obstacle)
    if (this.sent++ > 0) await pause(gapMs, signal)
    signal.throwIfAborted()
    this.budget--
    connection.send(request)

    let notice: string | undefined
    let timer: NodeJS.Timeout | undefined
    const noticed = new AbortController()
    const got = await withSignal({ parents: [signal, noticed.signal], timeoutMs: timing.answerMs }, (limited) =>
      connection.waitFor(
        (message) => {
          if (message.type !== 'NOTICE') return pick(message)
          notice = message.reason
          timer ??= setTimeout(() => noticed.abort(), timing.afterNoticeMs)
          return undefined
        },
        { signal: limited },
      ),
    )
    clearTimeout(timer)
    signal.throwIfAborted()
    return this.heed(got ?? (notice === undefined ? this.silence() : refusal('NOTICE', notice)))
  }

  private silence(): Answer {
    const { closeReason } = this.connection
    return closeReason ? answer('untried', closeReason) : answer('silent', 'no answer came in time')
  }

  /** Asking on after a relay has said that it is too much is how one gets banned. */
  private heed(got: Answer): Answer {
    this.silences = got.end === 'silent' ? this.silences + 1 : 0
    if (this.silences >= MAX_SILENCES) this.stoppedBy = 'the relay had stopped answering'
    if (causeOfRefusal(got.reason) === 'rate') this.stoppedBy = 'the relay had limited our rate'
    return got
  }
}
