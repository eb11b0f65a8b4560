import { isDeepStrictEqual } from 'node:util'
import type { Context } from '../../context.js'
import { ConnectionLimits } from '../../net/connection-limits.js'
import { announcementTags } from '../../nostr/nip66-build.js'
import { hostOf } from '../../nostr/relay-url.js'
import type { Background } from '../../runtime/background.js'
import { DAY, MINUTE, now, pause } from '../../runtime/clock.js'
import {
  type Component,
  type Counts,
  type Cyclic,
  type Enabling,
  type Health,
  ONCE,
  type ReportsHealth,
} from '../../runtime/component.js'
import { Problem } from '../../runtime/problem.js'
import { abortable } from '../../runtime/signals.js'
import type { Audit } from '../../shapes/audit.js'
import type { Check } from '../../shapes/check.js'
import { ownEventAt, publish } from '../../store/publishing/outbox.js'
import { bringForward, isAnyDue, latelyOnline } from '../../store/relays/check-schedule.js'
import { latestCheck, thinHistory } from '../../store/relays/checks.js'
import { countRelays } from '../../store/relays/relays.js'
import { Auditor } from './audit/auditor.js'
import { type AuditRequest, Audits, assertMayWrite } from './audit/audits.js'
import { CarefulProber } from './careful-prober.js'
import { openGeo } from './geo.js'
import { Inspector } from './inspector.js'
import { type CheckRequest, ChecksOnRequest } from './on-request.js'
import { openFileLimit } from './pace.js'
import { Prober } from './probe.js'
import { parallelChecks, periodOf } from './schedule.js'
import { Sweep } from './sweep.js'

/** After a start, the checks that fell due meanwhile go first. */
const FIRST_AUDIT_AFTER = 10 * MINUTE

/** Checks and audits every known relay in its turn, and any relay on request. */
export class Monitor implements Component, Cyclic, ReportsHealth {
  readonly intervalSeconds: number
  private readonly inspector: Inspector
  private readonly limits: ConnectionLimits
  private enabled?: {
    background: Background
    prober: CarefulProber
    requests: ChecksOnRequest
    audits: Audits
  }

  constructor(private readonly context: Context) {
    this.intervalSeconds = context.config.monitor.interval
    this.inspector = new Inspector(context)
    this.limits = new ConnectionLimits(context.dialer, context.config.monitor.concurrency.per_host)
  }

  async enable({ argument }: Enabling): Promise<void> {
    const { config, db, dialer, supervisor } = this.context
    const plain = new Prober(dialer, config.monitor.timeouts, await openGeo(config.monitor.geo), this.context.relays)
    // So that a start in the middle of an outage has something to test the network against.
    for (const { url, dns } of await latelyOnline(db.sql)) {
      const addresses = dns ? [...dns.a, ...dns.aaaa] : [hostOf(url)]
      plain.uplink.witness(url, { address: addresses[0], addresses })
    }
    const prober = new CarefulProber(plain, dialer, this.limits)
    const background = supervisor.begin('monitor')
    const requests = new ChecksOnRequest(this.context, prober, this.inspector, background.signal)
    const audits = new Audits(
      this.context,
      new Auditor(dialer, config.monitor.timeouts, this.limits),
      background.signal,
    )
    this.enabled = { background, prober, requests, audits }
    if (argument === ONCE) return
    await this.startSweep(background, prober)
    background.loop(audits.plan(1000 * Math.min(this.intervalSeconds, FIRST_AUDIT_AFTER)))
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    const { enabled } = this
    this.enabled = undefined
    await enabled?.background.stop(deadline)
  }

  health(): Health {
    const [detail] = this.inspector.troubles.values()
    return detail ? { status: 'degraded', detail } : { status: 'ok' }
  }

  /** Checks a stranger's URL, as typed. Throws a Problem if it is `invalid` or `blocked`; offline is an answer. */
  async check(url: string, request: CheckRequest): Promise<Check> {
    return this.running.requests.check(url, request)
  }

  /** Audits a stranger's URL, normalised. Throws a Problem if it is `blocked`, or writing is `restricted`. */
  async audit(url: string, request: AuditRequest): Promise<Audit> {
    return this.running.audits.onRequest(url, request)
  }

  /** As far as the stored document shows, so that nobody pays for an audit that may not write. */
  async assertKnownOperator(url: string, writer: string): Promise<void> {
    const latest = await latestCheck(this.context.db.sql, url)
    if (latest?.check.nip11) assertMayWrite(this.context, writer, latest.check.nip11)
  }

  /** The checks themselves go on all the time. A cycle keeps house, and reports those made since the last. */
  async cycle(signal: AbortSignal): Promise<Counts> {
    const { cluster, db } = this.context
    const kept = await cluster.withLease('monitor', signal, async (held) => {
      const thinned = await abortable(thinHistory(db.sql, now()), held)
      await abortable(this.announce(), held)
      return thinned
    })
    return { ...this.inspector.takeCounts(), ...kept }
  }

  async runOnce(signal: AbortSignal): Promise<Counts> {
    const { config, db, dialer } = this.context
    await bringForward(db.sql, config.monitor.selection.min_age_since_check, periodOf(config.monitor))
    const startedAt = now()
    const sweep = this.context.supervisor.begin('monitor')
    await this.startSweep(sweep, this.running.prober)
    try {
      while (!signal.aborted && (await isAnyDue(db.sql, dialer.networks, startedAt))) await pause(200, signal)
    } finally {
      await sweep.stop(signal)
    }
    signal.throwIfAborted()
    await countRelays(db.sql)
    return this.cycle(signal)
  }

  private get running(): NonNullable<Monitor['enabled']> {
    if (!this.enabled) throw new Problem('unavailable', 'the monitor is switched off; try again later')
    return this.enabled
  }

  private async startSweep(background: Background, prober: CarefulProber): Promise<void> {
    const wanted = this.context.config.monitor.concurrency.max_parallel
    const openFiles = await openFileLimit()
    const parallel = parallelChecks(wanted, openFiles)
    if (parallel < wanted) {
      this.context.log.warn({ openFiles, parallel }, 'fewer relays are checked at once; raise `ulimit -n` for more')
    }
    new Sweep(this.context, background, prober, this.inspector, parallel)
  }

  /** Kind 10166, when it has changed, and daily for relays that have lost it. */
  private async announce(): Promise<void> {
    const { config, db, dialer, signer } = this.context
    const tags = announcementTags({
      frequency: periodOf(config.monitor),
      networks: dialer.networks,
      timeoutMs: config.monitor.timeouts.clearnet * 1000,
      geohash: config.profile.geohash,
    })
    const held = await ownEventAt(db.sql, { kind: 10166, pubkey: signer.pubkey })
    if (held && isDeepStrictEqual(held.tags, tags) && now() - held.created_at < DAY) return
    const created_at = Math.max(now(), (held?.created_at ?? 0) + 1)
    const event = await signer.sign({ kind: 10166, created_at, tags, content: '' })
    await publish(db.sql, [{ event, relays: this.inspector.destinations }])
  }
}
