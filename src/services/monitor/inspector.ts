import type { NostrEvent } from 'nostr-tools/core'
import { Counter, Histogram } from 'prom-client'
import type { Context } from '../../context.js'
import { operatorRelays } from '../../net/relay-screen.js'
import { relayReport } from '../../nostr/nip66-build.js'
import type { Network } from '../../nostr/relay-url.js'
import type { Urgency } from '../../nostr/signer.js'
import { now, pause } from '../../runtime/clock.js'
import type { Counts } from '../../runtime/component.js'
import type { Check } from '../../shapes/check.js'
import type { Destination } from '../../store/publishing/outbox.js'
import type { RelayPast } from '../../store/relays/check-schedule.js'
import { insertRelays } from '../../store/relays/relays.js'
import { isAlias, madeUpSibling } from './alias.js'
import type { CarefulProber } from './careful-prober.js'
import type { Observation } from './probe.js'
import { Recorder } from './recorder.js'
import { nextCheckAt } from './schedule.js'

const SECOND_LOOK_MS = 1000
/** Events this fresh may have reached one connection and not the next. */
const SETTLED_SECONDS = 2

export interface Finding extends Observation {
  alias: boolean | null
}

const noCounts = (): Counts => ({ checked: 0, online: 0, offline: 0, unknown: 0, aliases: 0, published: 0 })

/** Takes a relay from its probe to a stored check and a kind 30166, for the sweep and for jobs alike. */
export class Inspector {
  /** For each network, what keeps us from checking it. */
  readonly troubles = new Map<Network, string>()
  readonly destinations: Destination[]
  private counts = noCounts()
  private readonly recorder: Recorder
  private readonly trusted: Set<string>
  private readonly checks: Counter<'network' | 'verdict'>
  private readonly roundTrips: Histogram<'network'>

  constructor(private readonly context: Context) {
    const { config, metrics } = context
    this.destinations = config.nostr.nip66_relays.map((url) => ({ url, trusted: true }))
    this.recorder = new Recorder(context, this.destinations)
    this.trusted = operatorRelays(config)
    this.checks = new Counter({
      name: 'relaysonde_checks_total',
      help: 'Relay checks that were stored',
      labelNames: ['network', 'verdict'],
      registers: [metrics],
    })
    this.roundTrips = new Histogram({
      name: 'relaysonde_check_open_seconds',
      help: 'Time to open a WebSocket to a relay',
      labelNames: ['network'],
      registers: [metrics],
    })
  }

  /** What was stored since the last call. */
  takeCounts(): Counts {
    const { counts } = this
    this.counts = noCounts()
    return counts
  }

  async look(prober: CarefulProber, past: RelayPast, origin: 'sweep' | 'job', signal: AbortSignal): Promise<Finding> {
    const { url } = past
    const hasPath = !url.endsWith('/')
    const isOperators = this.trusted.has(url)
    const trusted = isOperators && origin === 'sweep'
    const until = hasPath ? now() - SETTLED_SECONDS : undefined
    const options = { trusted, signal, until, urgent: origin === 'job' }
    let seen = await prober.probe(url, options)
    // A stored failure outweighs older reports, so one lost packet or a restart must not make one.
    if (past.isHeldOnline && seen.check.online === false) {
      await pause(SECOND_LOOK_MS, signal)
      seen = await prober.probe(url, options)
    }
    if (!seen.check.online) return { ...seen, alias: null }
    if (!hasPath || isOperators) return { ...seen, alias: false }
    const control = await prober.glance(madeUpSibling(url), { ...options, private: true, skipWrite: true })
    return { ...seen, alias: isAlias(seen, control) }
  }

  async keep(finding: Finding, past: RelayPast, origin: 'sweep' | 'job', signal: AbortSignal): Promise<void> {
    const { config, db } = this.context
    const { check, alias, failure } = finding
    const { url, checkedAt, online } = check
    const outcome = {
      ...past,
      checkedAt,
      online,
      alias: alias === true,
      turnedAway: failure?.kind === 'blocked' || failure?.kind === 'http',
      retryAfter: failure?.retryAfter,
      isOutage: failure?.kind === 'uplink' || failure?.kind === 'proxy' || failure?.kind === 'local',
    }
    const next = nextCheckAt(outcome, config.monitor, Math.random())
    const isMonitoring = origin === 'sweep' || config.monitor.enabled
    const report =
      check.rtt.open !== null && alias === false && isMonitoring
        ? await this.sign(check, past.refuted, { isBackground: origin === 'sweep', signal })
        : undefined
    // The relay that an alias stands for.
    if (alias) await insertRelays(db.sql, [{ url: new URL('/', url).href, source: 'alias', detail: url }])
    const record = { check, alias, nextCheckAt: next, follows: past.latestCheck }
    await this.recorder.record(record, alias || failure?.kind === 'blocked' ? 'withdrawn' : report, origin === 'job')
    this.count(finding, report !== undefined)
  }

  /** Logs once in a while: when the database is away, a thousand checks fail together. */
  /** A remote signer that is away costs the report, and not the check. */
  private async sign(check: Check, refuted: number[], urgency: Urgency): Promise<NostrEvent | undefined> {
    const { signer, log } = this.context
    try {
      return await signer.sign(relayReport(check, now(), refuted), urgency)
    } catch (err) {
      urgency.signal?.throwIfAborted()
      log.warn({ err, url: check.url }, 'a relay report could not be signed')
      return undefined
    }
  }

  private count({ check, alias, failure }: Finding, isPublished: boolean): void {
    const { url, network, online, rtt, errors } = check
    const verdict = online === null ? 'unknown' : online ? 'online' : 'offline'
    for (const name of ['checked', verdict, ...(alias ? ['aliases'] : []), ...(isPublished ? ['published'] : [])]) {
      this.counts[name] = (this.counts[name] ?? 0) + 1
    }
    this.checks.inc({ network, verdict })
    if (rtt.open !== null) this.roundTrips.observe({ network }, rtt.open / 1000)
    this.context.log.debug({ url, online, errors }, 'relay checked')

    const isTrouble = failure?.kind === 'uplink' || failure?.kind === 'proxy'
    if (isTrouble && this.context.dialer.networks.includes(network)) {
      if (!this.troubles.has(network)) this.context.log.warn(`${network} relays cannot be checked: ${failure.message}`)
      this.troubles.set(network, failure.message)
    } else if (online !== null) {
      this.troubles.delete(network)
    }
  }
}
