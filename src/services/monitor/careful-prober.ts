import type { ConnectionLimits, Slot, Witness } from '../../net/connection-limits.js'
import type { Dialer } from '../../net/dialer.js'
import { DialFailure } from '../../net/failure.js'
import { pause, within } from '../../runtime/clock.js'
import { abortable } from '../../runtime/signals.js'
import type { Observation, ProbeOptions, Prober } from './probe.js'
import { opensWebSocket } from './uplink.js'

/** Lets a server's count of connections or its rate limit recover. */
const REST_MS = 1000
/** For the other relays of a crowd to show whether they recover on their second try. */
const CROWD_MS = 3000

export interface CarefulOptions extends ProbeOptions {
  /** Somebody is waiting for it. */
  urgent?: boolean
}

/** `busy` is how a full server answers, and `failed` is what overload can cause but more often does not. */
function strainOf({ check, failure }: Observation): 'busy' | 'failed' | undefined {
  if (!failure) return /^HTTP (429|503)\b/.test(check.errors.nip11 ?? '') ? 'busy' : undefined
  const { kind, status, message } = failure
  if (status === 429 || status === 503 || /^connection refused|dropped the connection|hang up/.test(message)) {
    return 'busy'
  }
  const mayBeLoad =
    kind === 'http'
      ? !failure.isDefinite || status === 403
      : ['connect', 'silent', 'protocol'].includes(kind) || (kind === 'tls' && !check.tls)
  return mayBeLoad ? 'failed' : undefined
}

function withoutVerdict(seen: Observation): Observation {
  const { check, failure } = seen
  if (check.online !== false || !failure) return seen
  const doubt = new DialFailure('local', `our own checks may have overloaded its server (${failure.message})`)
  return {
    ...seen,
    failure: doubt,
    check: { ...check, online: null, errors: { ...check.errors, open: doubt.message } },
  }
}

interface Try {
  seen: Observation
  slot: Slot
  /** After a failure: whether another relay of the server opened, if there is one. */
  isWitnessed?: boolean
}

/**
 * Probes within the connection limits, and calls no relay offline on a failure that our own load may have caused. One
 * that comes in a crowd is believed only if it comes again, and a neighbour on the same server opens right after it.
 */
export class CarefulProber {
  constructor(
    private readonly prober: Pick<Prober, 'probe'>,
    private readonly dialer: Dialer,
    private readonly limits: ConnectionLimits,
  ) {}

  async probe(url: string, options: CarefulOptions): Promise<Observation> {
    const { signal } = options
    const first = await this.attempt(url, options)
    if (!strainOf(first.seen) || !first.slot.wasCrowded) return first.seen
    if (!first.slot.hasServed) await abortable(first.slot.othersEnded(), signal)
    // A server that has let none of us in is not full of us.
    if (!first.slot.hasServed) return first.seen
    const witness = first.slot.witnessFor(url)
    const { retryAfter = 0 } = first.seen.failure ?? {}
    if (1000 * retryAfter > CROWD_MS) return withoutVerdict(first.seen)

    await pause(Math.max(REST_MS, 1000 * retryAfter), signal)
    const second = await this.attempt(url, { ...options, urgent: true }, witness)
    const hasRecovered = !strainOf(second.seen)
    first.slot.blame(hasRecovered || second.isWitnessed === false ? 'ours' : 'theirs')
    if (hasRecovered) return second.seen
    await abortable(within(CROWD_MS, second.slot.othersEnded()), signal)
    if (second.isWitnessed && !second.slot.isStrained) return second.seen

    const last = await this.attempt(url, { ...options, alone: true }, witness)
    return last.isWitnessed === false ? withoutVerdict(last.seen) : last.seen
  }

  /** One probe within the limits, whatever comes of it. */
  async glance(url: string, options: CarefulOptions): Promise<Observation> {
    return this.limits.inSlot(url, options, () => this.prober.probe(url, options))
  }

  private attempt(url: string, options: CarefulOptions & { alone?: boolean }, witness?: Witness): Promise<Try> {
    const { alone, trusted, signal } = options
    return this.limits.inSlot(url, options, async (slot) => {
      if (alone) await pause(REST_MS, signal)
      const seen = await this.prober.probe(url, options)
      const strain = strainOf(seen)
      if (strain === 'busy') slot.refused()
      if (!seen.failure) slot.served(options.private ? undefined : { url, dialled: seen.dialled ?? url, trusted })
      if (!strain || !witness) return { seen, slot }
      const neighbour = slot.witnessFor(url) ?? witness
      return {
        seen,
        slot,
        isWitnessed: await opensWebSocket(this.dialer, neighbour.dialled, { trusted: neighbour.trusted, signal }),
      }
    })
  }
}
