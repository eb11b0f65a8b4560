import type { Filter } from 'nostr-tools/filter'
import { peekEvent } from '../../nostr/event-head.js'
import type { Signer } from '../../nostr/signer.js'
import { causeOfRefusal } from '../../relay-client/refusal.js'
import { type Ending, refusalIn } from '../../relay-client/requests.js'
import type { Session } from '../../relay-client/session.js'
import { within } from '../../runtime/clock.js'
import { MAX_POW_BITS, probeEvent } from './probe-event.js'
import { type Demands, type Reply, wantedDifficulty } from './verdicts.js'

/** The read and write probes on an open session, mining where the relay asks for it. */
export class Conversation {
  /** The id of the event that the read probe got, or '' if it got none. */
  newestId?: string
  private wantsWork = false
  private isRefused = false

  /** When `signal` aborts, the time is up and the session has been closed. */
  constructor(
    private readonly session: Session,
    private readonly signer: Signer,
    private readonly signal: AbortSignal,
  ) {}

  get demands(): Demands {
    return { auth: this.session.demandsLogin, pow: this.wantsWork }
  }

  /** Whether anything came that only a relay would send. An echo of our own messages is no such thing. */
  get hasHeardNostr(): boolean {
    const { challenge, notice } = this.session.current?.requests.connection ?? {}
    return this.session.hasAnswered || [this.newestId, challenge, notice].some((heard) => heard !== undefined)
  }

  /** Why logging in failed, where that mattered. */
  get authError(): string | undefined {
    const login = this.session.current?.login
    if (!this.isRefused || !this.session.demandsLogin || login?.accepted) return undefined
    return login?.failure ?? 'the relay sent no challenge'
  }

  /** A relay that is starting may drop a connection's first frames, so after `patienceMs` it is asked once more. */
  async read(patienceMs: number, until?: number): Promise<Reply> {
    const first = this.request({ limit: 1, until })
    const reply = (await within(patienceMs, first)) ?? (await Promise.race([first, this.request({ limit: 1, until })]))
    if (reply.accepted !== false || ['auth', 'payment'].includes(causeOfRefusal(reply.reason))) return reply
    // Some relays refuse broad filters, and serve narrow ones.
    return this.request({ kinds: [1], authors: [this.signer.pubkey], limit: 1 })
  }

  async write(): Promise<Reply> {
    const { session } = this
    let reply = await this.submit(0)
    // A relay that ignores `limit` has used up the connection's budget with its answer to the read.
    const isFlooded = this.newestId && !this.signal.aborted && /floods/.test(reply.reason) && reply.accepted === null
    if (
      isFlooded &&
      (await session.connect().then(
        () => true,
        () => false,
      ))
    )
      reply = await this.submit(0)
    if (reply.accepted !== false || causeOfRefusal(reply.reason) !== 'pow') return reply
    this.wantsWork = true
    const bits = wantedDifficulty(reply.reason) || MAX_POW_BITS
    return bits > MAX_POW_BITS ? reply : this.submit(bits)
  }

  private async request(filter: Filter): Promise<Reply> {
    const { session } = this
    let firstId: string | undefined
    const onEvent = (json: Buffer): boolean => {
      firstId = peekEvent(json)?.id ?? ''
      return false
    }
    const ending = await session.once(() => ['REQ', session.nextId(), filter], { listen: () => onEvent })
    // An empty CLOSED stands for EOSE.
    if (firstId === undefined && ending.type !== 'EOSE' && refusalIn(ending) !== '')
      return this.failed(ending, 'EVENT or EOSE')
    this.newestId = firstId ?? ''
    return { accepted: true, reason: '', ms: ending.ms }
  }

  private async submit(powBits: number): Promise<Reply> {
    const event = await probeEvent(this.signer, powBits, this.signal)
    const ending = await this.session.once(() => ['EVENT', event])
    return ending.type === 'OK' && ending.accepted ? ending : this.failed(ending, 'OK')
  }

  private failed(ending: Ending & { ms: number }, expected: string): Reply {
    const reason = refusalIn(ending)
    this.isRefused = true
    if (reason !== undefined) return { accepted: false, reason, ms: ending.type === 'NOTICE' ? 0 : ending.ms }
    const silence =
      ending.type === 'lost' && !this.signal.aborted ? ending.reason : `the relay sent no ${expected} in time`
    const notice = this.session.current?.requests.connection.notice
    return { accepted: null, reason: notice ? `${silence}; it said: ${notice}` : silence, ms: 0 }
  }
}
