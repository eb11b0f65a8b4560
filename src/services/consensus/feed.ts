import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Follower } from '../../relay-client/follower.js'
import { backoff, HOUR, pause } from '../../runtime/clock.js'
import { messageOf } from '../../runtime/problem.js'
import { publicUrl } from '../../runtime/secrets.js'
import { withSignal } from '../../runtime/signals.js'
import type { Gap } from '../../shapes/sync-report.js'
import type { Leadership } from '../../store/cluster/cluster.js'
import { selectKnownNames } from '../../store/consensus/monitor-reports.js'
import { isOutage } from '../../store/database.js'
import { ANNOUNCEMENT, REPORT, RETENTION } from './report-importer.js'

const LEASE_RETRY_MS = 3000
/** A monitor's event may reach a relay this long after its date. */
const LATENESS = 3 * HOUR

/** Follows one relay's NIP-66 events: all that it holds, then each new one, and what was missed after a reconnect. */
export class Feed {
  /** Undefined until this process has tried, and while another one follows the relay. */
  connected?: boolean
  /** Why it is not connected. */
  trouble?: string

  constructor(
    private readonly context: Context,
    private readonly url: string,
    /** Checks and stores events. */
    private readonly take: (events: NostrEvent[]) => Promise<void>,
  ) {}

  /** The URL without a token that its query may hold. */
  get name(): string {
    return publicUrl(this.url)
  }

  /** One process at a time follows a relay; the others stand by. */
  get following(): Leadership {
    const lead = (held: AbortSignal): Promise<void> =>
      this.follower(held)
        .run(held)
        .finally(() => {
          this.connected = undefined
        })
    return { name: "following monitors' events", lease: `consensus:feed:${this.name}`, everyMs: LEASE_RETRY_MS, lead }
  }

  /** Reads what the relay holds now. Resolves to what went wrong, if anything did. */
  async readOnce(parent: AbortSignal): Promise<string | undefined> {
    const done = new AbortController()
    return withSignal({ parents: [parent, done.signal] }, (signal) =>
      this.follower(signal)
        .readStored()
        .then((gaps) => gaps.find(({ since, until }) => since < until)?.reason ?? this.noteCaughtUp(gaps), messageOf)
        .finally(() => done.abort()),
    )
  }

  private follower(signal: AbortSignal): Follower {
    const { db, log, relays, signer, supervisor } = this.context
    const known = async (): Promise<{ authors: string[]; '#d': string[] }> => {
      const { authors, urls } = await selectKnownNames(db.sql).catch((error) => {
        supervisor.report('consensus', "following monitors' events", error)
        throw error
      })
      return { authors, '#d': [...new Set(urls.flatMap((url) => [url, url.replace(/\/$/, '')]))] }
    }
    const relay = relays.to(
      { url: this.url, trusted: true },
      { signer, signal, timeoutMs: 30_000, socket: { compress: true } },
    )
    const follower = relay.follower({
      // Announcements come first, since a monitor's frequency decides which of its reports' dates are kept.
      filters: [{ kinds: [ANNOUNCEMENT] }, { kinds: [REPORT] }],
      unverified: true,
      take: (events) => this.store(events, signal),
      catchUp: {
        reach: ({ kinds }) => (kinds?.[0] === REPORT ? RETENTION : Number.POSITIVE_INFINITY),
        lateness: LATENESS,
        known,
        onDone: (gaps) => this.noteCaughtUp(gaps),
      },
      onChange: () => {
        const { isListening, trouble } = follower.subscription
        if (trouble && !this.trouble)
          log.warn({ url: this.name, reason: trouble }, "cannot read monitors' events; retrying")
        if (isListening || trouble) [this.connected, this.trouble] = [isListening, trouble]
      },
    })
    return follower
  }

  private noteCaughtUp(gaps: Gap[]): undefined {
    const { log } = this.context
    log.info({ url: this.name }, "caught up with monitors' events")
    if (gaps.length > 0) log.warn({ url: this.name, gaps: gaps.slice(0, 10) }, "some monitors' events may be missing")
  }

  /** Waits out a database that is down: the relay is held back meanwhile, and nothing is dropped. */
  private async store(events: NostrEvent[], signal: AbortSignal): Promise<void> {
    for (let attempt = 0; !signal.aborted; attempt++) {
      try {
        return await this.take(events)
      } catch (error) {
        this.context.supervisor.report('consensus', "storing monitors' events", error)
        if (!isOutage(error)) return
        await pause(backoff(attempt, 200, 5000), signal)
      }
    }
  }
}
