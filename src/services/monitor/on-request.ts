import type { Context } from '../../context.js'
import { normalizeRelayUrl } from '../../nostr/relay-url.js'
import { now, pause } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { abortable } from '../../runtime/signals.js'
import type { Check } from '../../shapes/check.js'
import { checkLease, relayPast } from '../../store/relays/check-schedule.js'
import { latestCheck } from '../../store/relays/checks.js'
import { insertRelays } from '../../store/relays/relays.js'
import type { CarefulProber } from './careful-prober.js'
import type { Inspector } from './inspector.js'

const LEASE_POLL_MS = 150
const MAX_UNLISTED = 1000

export interface CheckRequest {
  /** A stored check younger than this many seconds will do. 0 checks anew. */
  maxAge: number
  signal?: AbortSignal
  /** For an encrypted job: the URL is not logged, stored or published. */
  private?: boolean
}

/** Checks that somebody is waiting for. They take no turn in the sweep's queue, and none of its slots. */
export class ChecksOnRequest {
  private readonly inFlight = new Map<string, Promise<Check>>()
  /** The latest checks of URLs that `relays` has no room for, so that asking again costs their hosts nothing. */
  private readonly unlisted = new Map<string, Check>()

  /** `stop` ends all checks. One customer's signal ends only that customer's wait, since others may share the check. */
  constructor(
    private readonly context: Context,
    private readonly prober: CarefulProber,
    private readonly inspector: Inspector,
    private readonly stop: AbortSignal,
  ) {}

  async check(input: string, request: CheckRequest): Promise<Check> {
    const { db, dialer } = this.context
    const parsed = normalizeRelayUrl(input, 'typed')
    if ('refused' in parsed) throw new Problem('invalid', `not a relay URL: ${parsed.reason}`)
    const { url } = parsed
    // Before the store is asked: it may hold a check of the operator's own private relay.
    const blocked = await dialer.vet(url, request.signal)
    if (blocked) throw new Problem('blocked', blocked.message)

    const stored = await latestCheck(db.sql, url)
    const latest = stored?.check ?? this.unlisted.get(url)
    if (latest && now() - latest.checkedAt < request.maxAge) return latest
    request.signal?.throwIfAborted()
    const key = `${request.private ? 'private' : 'public'} ${url}`
    let shared = this.inFlight.get(key)
    if (!shared) {
      shared = request.private ? this.unrecorded(url) : this.recorded(url, stored?.id ?? null)
      shared = shared.finally(() => this.inFlight.delete(key))
      this.inFlight.set(key, shared)
    }
    return request.signal ? abortable(shared, request.signal) : shared
  }

  private async unrecorded(url: string): Promise<Check> {
    return (await this.prober.probe(url, { trusted: false, private: true, urgent: true, signal: this.stop })).check
  }

  private async checkUnlisted(url: string): Promise<Check> {
    const check = await this.unrecorded(url)
    if (this.unlisted.size >= MAX_UNLISTED) this.unlisted.clear()
    this.unlisted.set(url, check)
    return check
  }

  /** If the sweep or another process is checking the relay just now, that check is the answer. */
  private async recorded(url: string, knownCheck: number | null): Promise<Check> {
    const { cluster, db } = this.context
    for (; ; await pause(LEASE_POLL_MS, this.stop)) {
      this.stop.throwIfAborted()
      const check = await cluster.withLease(checkLease(url), this.stop, async (signal) => {
        if (knownCheck === null) await insertRelays(db.sql, [{ url, source: 'job' }])
        const past = await relayPast(db.sql, url)
        if (!past) return this.checkUnlisted(url)
        const newer = past.latestCheck !== knownCheck && (await latestCheck(db.sql, url))
        if (newer) return newer.check
        const finding = await this.inspector.look(this.prober, past, 'job', signal)
        await this.inspector.keep(finding, past, 'job', signal)
        return finding.check
      })
      if (check) return check
    }
  }
}
