import { CatchUp, type Unread } from '../../net/catch-up.js'
import { DialFailure } from '../../net/failure.js'
import { Pages } from '../../net/pages.js'
import { RelayConnection } from '../../net/relay-connection.js'
import { type NostrEvent, shapeEvent } from '../../nostr/event.js'
import { refusalPrefix } from '../../nostr/relay-message.js'
import { Backlog } from '../../relay-client/backlog.js'
import { backoff, HOUR, now, pause } from '../../runtime/clock.js'
import { codeOf, messageOf } from '../../runtime/problem.js'
import { publicUrl } from '../../runtime/secrets.js'
import { plainText } from '../../runtime/text.js'
import { selectKnownNames } from '../../store/consensus/monitor-reports.js'
import type { Context } from '../context.js'
import { ANNOUNCEMENT, REPORT, RETENTION } from './report-importer.js'

const OPEN_TIMEOUT_MS = 30_000
const LEASE_RETRY_MS = 3000
/** A monitor's event may reach a relay this long after its date, so a reconnect reads back that far. */
const LOOKBACK = 3 * HOUR
/** A connection that lasted this long starts the back-off afresh. */
const STABLE_SECONDS = 60
const LIVE = 'live'

/** Follows one relay's NIP-66 events: all that it holds, then each new one, and what was missed after a reconnect. */
export class Feed {
  /** Undefined until this process has tried, and while another one follows the relay. */
  connected?: boolean
  /** Why it is not connected. */
  trouble?: string
  private unread: Unread[] = []
  private heardUntil?: number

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

  /** Until the signal aborts. One process at a time follows a relay; the others stand by. */
  async follow(signal: AbortSignal): Promise<void> {
    const { cluster, log } = this.context
    for (let failures = 0; !signal.aborted; ) {
      const startedAt = now()
      const trouble = await cluster
        .withLease(`consensus:feed:${this.name}`, signal, (held) => this.listen(held, true))
        .catch(messageOf)
      if (signal.aborted) break
      if (trouble && !this.trouble)
        log.warn({ url: this.name, reason: trouble }, "cannot read monitors' events; retrying")
      this.trouble = trouble
      this.connected = trouble === undefined ? undefined : false
      if (now() - startedAt >= STABLE_SECONDS) failures = 0
      await pause(trouble === undefined ? LEASE_RETRY_MS : backoff(failures++, 500, 120_000), signal)
    }
    this.connected = undefined
  }

  /** Reads what the relay holds now. Resolves to what went wrong, if anything did. */
  async readOnce(signal: AbortSignal): Promise<string | undefined> {
    return (await this.listen(signal, false)) || undefined
  }

  /** Resolves to why the connection ended: an empty string if it was only meant to catch up, and did. */
  private async listen(signal: AbortSignal, stayLive: boolean): Promise<string> {
    const { dialer } = this.context
    const connection = await RelayConnection.open(dialer, this.url, {
      trusted: true,
      timeoutMs: OPEN_TIMEOUT_MS,
      signal,
    })
    if (connection instanceof DialFailure) return connection.message
    this.connected = true
    const hangUp = (): void => connection.close()
    signal.addEventListener('abort', hangUp)
    const backlog = new Backlog(connection, (events) => this.store(events, signal))
    connection.onMessage = (message) => {
      const event = message.type === 'EVENT' && shapeEvent(message.event)
      if (typeof event === 'object' && (event.kind === REPORT || event.kind === ANNOUNCEMENT)) {
        backlog.add(event, event.content.length + JSON.stringify(event.tags).length)
      }
    }
    try {
      // Live first, so that nothing falls between the two.
      const ended = stayLive ? this.subscribe(connection, signal) : ''
      await this.catchUp(connection, signal)
      return await ended
    } catch (error) {
      return messageOf(error)
    } finally {
      this.heardUntil = now()
      signal.removeEventListener('abort', hangUp)
      connection.close()
      await backlog.flushed()
      // Events that were waiting have been dropped, so the next turn reads everything again.
      if (signal.aborted) this.heardUntil = undefined
    }
  }

  /** Resolves to why the subscription ended. It has no `since`: a new event may well bear an older date. */
  private async subscribe(connection: RelayConnection, signal: AbortSignal): Promise<string> {
    for (let isLoggedIn = false; ; isLoggedIn = true) {
      connection.send(['REQ', LIVE, { kinds: [ANNOUNCEMENT, REPORT], limit: 1 }])
      const reason = await connection.waitFor(
        (message) => (message.type === 'CLOSED' && message.subscription === LIVE ? message.reason : undefined),
        { signal },
      )
      if (reason === undefined) return connection.closeReason ?? 'stopped'
      if (isLoggedIn || refusalPrefix(reason) !== 'auth-required') {
        return plainText(`the relay ended the subscription${reason && `: ${reason}`}`)
      }
      await connection.authenticate(this.context.signer, { timeoutMs: OPEN_TIMEOUT_MS, signal })
    }
  }

  private async catchUp(connection: RelayConnection, signal: AbortSignal): Promise<void> {
    const { db, log, signer } = this.context
    const until = now() + HOUR
    // What an earlier connection left half read is kept; all that came after it becomes one range.
    const [begun, waiting] = this.heardUntil === undefined ? [] : this.unread
    const since = waiting?.since ?? (this.heardUntil === undefined ? now() - RETENTION : this.heardUntil - LOOKBACK)
    this.unread = [...(begun ? [begun] : []), { filter: { kinds: [REPORT] }, since, until, crowded: [] }]

    const reader = new CatchUp(new Pages(connection, signer, signal), () => selectKnownNames(db.sql))
    // Announcements come first, since a monitor's frequency decides which of its reports' dates are kept.
    const gaps = await reader.read({ filter: { kinds: [ANNOUNCEMENT] }, since: 1, until, crowded: [] })
    for (let next = this.unread[0]; next; next = this.unread[0]) {
      gaps.push(...(await reader.read(next)))
      this.unread.shift()
    }
    this.trouble = undefined
    log.info({ url: this.name }, "caught up with monitors' events")
    if (gaps.length > 0) {
      const seconds = gaps.slice(0, 10)
      log.warn(
        { url: this.name, seconds },
        'these seconds hold more events than the relay will page; some may be missing',
      )
    }
  }

  /** Waits out a database that is down: the socket stays paused meanwhile, and nothing is dropped. */
  private async store(events: NostrEvent[], signal: AbortSignal): Promise<void> {
    for (let attempt = 0; !signal.aborted; attempt++) {
      try {
        return await this.take(events)
      } catch (err) {
        // A batch that Postgres refuses as data would be refused for ever.
        const isFinal = /^2[23]/.test(codeOf(err) ?? '22')
        this.context.log[isFinal ? 'error' : 'debug']({ err }, "could not store monitors' events")
        if (isFinal) return
        await pause(backoff(attempt, 200, 5000), signal)
      }
    }
  }
}
