import type { Filter } from 'nostr-tools/filter'
import { generateSecretKey } from 'nostr-tools/pure'
import type { Dialer } from '../net/dialer.js'
import type { NostrEvent } from '../nostr/event.js'
import { localSigner } from '../nostr/local-signer.js'
import { networkOf, normalizeRelayUrl } from '../nostr/relay-url.js'
import type { Signer } from '../nostr/signer.js'
import { HabitBook } from './habits.js'
import { Relay } from './relay.js'
import type { SessionOptions } from './session.js'

const TIMEOUT_MS = 10_000

export interface Target {
  url: string
  /** True only for an address that the operator wrote. */
  trusted: boolean
}

export interface RelayOptions extends Partial<Omit<SessionOptions, keyof Target | 'dialer' | 'habits'>> {
  signal: AbortSignal
  /** For a URL from an encrypted job: nothing that is learnt of the relay is kept. */
  private?: boolean
}

function throwawaySigner(): Pick<Signer, 'sign'> {
  let signer: Signer | undefined
  return {
    sign: (template) => {
      signer ??= localSigner(generateSecretKey())
      return signer.sign(template)
    },
  }
}

/** The one way to relays. It knows nothing of Postgres: habits are kept by the book that it is given. */
export class RelayClient {
  /** Told when a server has refused any connection as one too many. */
  onTurnedAway?: (url: string) => void
  private readonly configured: Set<string>

  /** `configured` URLs are dialled only as they are written. */
  constructor(
    readonly dialer: Dialer,
    private readonly habits = new HabitBook(),
    configured: string[] = [],
  ) {
    this.configured = new Set(configured.map((url) => new URL(url).href))
  }

  /**
   * By default it logs in with a key of no worth, so that a stranger cannot read or write where only the bot may, and
   * waits 10 s for an answer, or 30 s through an overlay.
   */
  to({ url, trusted }: Target, options: RelayOptions): Relay {
    const normal = normalizeRelayUrl(url, 'typed')
    return new Relay({
      ...options,
      url,
      trusted,
      dialer: this.dialer,
      onTurnedAway: this.onTurnedAway,
      habits: this.habits.of('url' in normal ? normal.url : url, options.private || !('url' in normal)),
      isExact: options.isExact ?? (trusted && this.configured.has(new URL(url).href)),
      signer: options.signer ?? throwawaySigner(),
      timeoutMs: options.timeoutMs ?? TIMEOUT_MS * (networkOf(url) === 'clearnet' ? 1 : 3),
    })
  }

  /** As `Relay.query`, on a connection of its own, as a stranger and in private. */
  async query(target: Target, filter: Filter, signal: AbortSignal): Promise<NostrEvent[] | undefined> {
    const relay = this.to(target, { signal, private: true })
    return relay.query(filter).finally(() => relay.close())
  }
}
