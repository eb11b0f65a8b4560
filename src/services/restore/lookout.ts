import { hostKey } from '../../net/server-names.js'
import type { RelayClient, Target } from '../../relay-client/client.js'
import type { Relay } from '../../relay-client/relay.js'
import type { Background } from '../../runtime/background.js'
import { within } from '../../runtime/clock.js'
import { DELETION, type Retractions, VANISH } from './retractions.js'

/** Subscriptions on one host, over all restores. Relays allow as few as 20, and a renewal takes two for a moment. */
const MOST_ON_A_HOST = 10
/** A restore does not wait longer for a relay that is slow to say what was deleted. */
const PATIENCE_MS = 3000
const STORED = 500

export interface Watch {
  author: string
  /** Where the author would send a deletion. */
  sources: Target[]
  /** When the restore was chosen, or somewhat before. */
  since: number
  retractions: Retractions
}

/** Listens on people's relays for what they delete while their restore runs. Restores share its connections. */
export class Lookout {
  private readonly hosts = new Map<string, { relays: Map<string, Relay>; listening: number }>()

  constructor(
    private readonly client: RelayClient,
    private readonly background: Background,
  ) {}

  /** Resolves once the requests that the relays have stored are known, and adds new ones until the signal aborts. */
  async watch(watch: Watch, signal: AbortSignal): Promise<void> {
    await within(PATIENCE_MS, Promise.all(watch.sources.map((source) => this.listen(source, watch, signal))))
  }

  private async listen(source: Target, { author, since, retractions }: Watch, signal: AbortSignal): Promise<void> {
    const name = hostKey(source.url)
    const host = this.hosts.get(name) ?? { relays: new Map<string, Relay>(), listening: 0 }
    if (host.listening >= MOST_ON_A_HOST) return
    const relay =
      host.relays.get(source.url) ?? this.client.to(source, { signal: this.background.signal, private: true })
    host.relays.set(source.url, relay)
    host.listening++
    this.hosts.set(name, host)

    const filter = { kinds: [DELETION, VANISH], authors: [author] }
    const take: Parameters<Relay['follower']>[0]['take'] = (events) => events.map((event) => retractions.add(event))
    const stored = relay.query({ ...filter, since, limit: STORED }).then((events) => take(events ?? [], true))
    const release = (): void => {
      if (--host.listening > 0) return
      for (const each of host.relays.values()) each.close()
      this.hosts.delete(name)
    }
    const listening = Promise.all([relay.follower({ filters: [filter], take }).run(signal), stored])
    void this.background.spawn('listening for deletions', listening).then(release)
    await Promise.allSettled([stored])
  }
}
