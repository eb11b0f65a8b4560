import type { Filter } from 'nostr-tools/filter'
import type { Acknowledgement, RelayConnection } from '../../net/relay-connection.js'
import { isHex } from '../../nostr/event.js'
import { type RelayMessage, refusalPrefix } from '../../nostr/relay-message.js'
import type { Signer } from '../../nostr/signer.js'
import { MAX_POW_BITS, probeEvent } from './probe-event.js'
import { type Demands, type Reply, refusalOf, wantedDifficulty } from './verdicts.js'

/** A NOTICE names no request, and may be a greeting. It counts as the answer only if no proper one follows this soon. */
const AFTER_NOTICE_MS = 2000
const AUTH_MS = 5000

type Answer = Pick<Reply, 'accepted' | 'reason'>

/** The read and write probes on one open connection, logging in and mining where the relay asks for it. */
export class Conversation {
  readonly demands: Demands = { auth: false, pow: false }
  /** Why logging in failed. */
  authError?: string
  /** The id of the event that the read probe got, or '' if it got none. */
  newestId?: string

  private login?: Promise<Acknowledgement>
  private requests = 0

  constructor(
    private readonly connection: RelayConnection,
    private readonly signer: Signer,
    private readonly signal: AbortSignal,
  ) {}

  async read(until?: number): Promise<Reply> {
    const reply = await this.withLogin(() => this.request({ limit: 1, until }))
    if (reply.accepted !== false || ['auth', 'payment'].includes(refusalOf(reply.reason))) return reply
    // Some relays refuse broad filters, and serve narrow ones.
    return this.withLogin(() => this.request({ kinds: [1], authors: [this.signer.pubkey], limit: 1 }))
  }

  async write(): Promise<Reply> {
    const reply = await this.withLogin(() => this.submit(0))
    if (reply.accepted !== false || refusalOf(reply.reason) !== 'pow') return reply
    this.demands.pow = true
    const bits = wantedDifficulty(reply.reason) || MAX_POW_BITS
    return bits > MAX_POW_BITS ? reply : this.withLogin(() => this.submit(bits))
  }

  private async withLogin(ask: () => Promise<Reply>): Promise<Reply> {
    const reply = await ask()
    if (reply.accepted !== false || refusalOf(reply.reason) !== 'auth') return reply
    this.demands.auth = true
    this.login ??= this.connection.authenticate(this.signer, { signal: this.signal, timeoutMs: AUTH_MS })
    const { accepted, reason } = await this.login
    // Not every relay sends an OK for AUTH, so only a refusal saves the second try.
    const second = accepted === false ? reply : await ask()
    if (!accepted && !second.accepted) this.authError = reason || 'the relay refused the login'
    return second
  }

  private async request(filter: Filter): Promise<Reply> {
    const id = `check-${++this.requests}`
    const reply = await this.ask(['REQ', id, filter], 'EVENT or EOSE', (message) => {
      if (!('subscription' in message) || message.subscription !== id) return undefined
      // An empty CLOSED stands for EOSE.
      if (message.type === 'CLOSED' && message.reason !== '') return { accepted: false, reason: message.reason }
      const eventId = message.type === 'EVENT' && (message.event as { id?: unknown } | null)?.id
      this.newestId = isHex(eventId) ? eventId : ''
      return { accepted: true, reason: '' }
    })
    if (reply.accepted) this.connection.send(['CLOSE', id])
    return reply
  }

  private async submit(powBits: number): Promise<Reply> {
    const event = await probeEvent(this.signer, powBits, this.signal)
    return this.ask(['EVENT', event], 'OK', (message) =>
      message.type === 'OK' && message.id === event.id ? message : undefined,
    )
  }

  private async ask(
    request: unknown[],
    expected: string,
    pick: (message: RelayMessage) => Answer | undefined,
  ): Promise<Reply> {
    const { connection, signal } = this
    let notice: string | undefined
    const noticed = new AbortController()
    let timer: NodeJS.Timeout | undefined
    const giveUp = (): void => noticed.abort()
    if (signal.aborted) giveUp()
    else connection.send(request)
    signal.addEventListener('abort', giveUp)

    const sentAt = performance.now()
    const reply = await connection.waitFor(
      (message): Reply | undefined => {
        if (message.type === 'NOTICE' && refusalPrefix(message.reason)) {
          notice = message.reason
          timer ??= setTimeout(giveUp, AFTER_NOTICE_MS)
        }
        const answer = pick(message)
        return answer && { accepted: answer.accepted, reason: answer.reason, ms: performance.now() - sentAt }
      },
      { signal: noticed.signal },
    )
    clearTimeout(timer)
    signal.removeEventListener('abort', giveUp)
    if (reply) return reply
    if (notice !== undefined) return { accepted: false, reason: notice, ms: 0 }
    const silence = connection.closeReason ?? `the relay sent no ${expected} in time`
    return { accepted: null, reason: connection.notice ? `${silence}; it said: ${connection.notice}` : silence, ms: 0 }
  }
}
