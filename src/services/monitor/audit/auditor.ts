import type { IncomingHttpHeaders } from 'node:http'
import { generateSecretKey } from 'nostr-tools/pure'
import type { Config } from '../../../config/schema.js'
import { isPublicAddress } from '../../../net/address-guard.js'
import type { ConnectionLimits } from '../../../net/connection-limits.js'
import type { Dialer, DialTrace } from '../../../net/dialer.js'
import { DialFailure } from '../../../net/failure.js'
import type { RelayConnection } from '../../../net/relay-connection.js'
import type { NostrEvent } from '../../../nostr/event.js'
import { localSigner } from '../../../nostr/local-signer.js'
import { claimsOf, type Nip11 } from '../../../nostr/nip11.js'
import { networkOf, withOtherSlash } from '../../../nostr/relay-url.js'
import type { Signer } from '../../../nostr/signer.js'
import { dialEitherSpelling } from '../../../relay-client/connector.js'
import { HabitBook, type RelayHabits } from '../../../relay-client/habits.js'
import { causeOfRefusal } from '../../../relay-client/refusal.js'
import { now, pause } from '../../../runtime/clock.js'
import { withSignal } from '../../../runtime/signals.js'
import type { Audit } from '../../../shapes/audit.js'
import type { Check } from '../../../shapes/check.js'
import { describeCertificate, fetchDocument } from '../site.js'
import { checkClaims } from './claim-checks.js'
import { checkReading } from './filter-checks.js'
import { type Findings, fail, notClaimed, pass, summarize, unknown } from './findings.js'
import { type Answer, Interview, type Timing } from './interview.js'
import { checkPageCap } from './page-cap.js'
import { takeSample } from './sample.js'
import { judgeCors, judgeDocument, judgeTls, limitationOf, ORIGIN } from './site-checks.js'
import { WriteTrial } from './write-checks.js'

/** With each one's CLOSE, the document and the upgrade, reading stays within 60 messages, and writing 60 requests. */
const REQUESTS = { reading: 27, writing: 17, cleaning: 3 }
const TRAFFIC = { messages: 10_000, bytes: 64 * 2 ** 20 }
const TIMING = { afterNoticeMs: 2000, readGapMs: 100, writeGapMs: 1500, sweepMs: 12_000, rateLimitMs: 60_000 }

export interface AuditOptions {
  trusted: boolean
  signal: AbortSignal
  urgent?: boolean
  /** Asked before anything is sent, with the relay's document. It may throw to refuse. Default: nothing is written. */
  mayWrite?: (document: Nip11 | null) => boolean
}

interface Site {
  url: string
  document: Nip11 | null
  claimed: number[]
  options: AuditOptions
  /** Learnt in this audit alone: it takes nothing for granted. */
  habits: RelayHabits
}

/** Audits one relay. It needs no database. */
export class Auditor {
  constructor(
    private readonly dialer: Dialer,
    private readonly timeouts: Config['monitor']['timeouts'],
    private readonly limits: ConnectionLimits,
    private readonly timing: Partial<Timing> = {},
  ) {}

  /** `url` is normalised. */
  audit(url: string, options: AuditOptions): Promise<Audit> {
    return this.limits.inTurn(url, options, () => this.examine(url, options))
  }

  private async examine(url: string, options: AuditOptions): Promise<Audit> {
    const auditedAt = now()
    const { document, findings } = await this.readDocument(url, options)
    const claimed = claimsOf(document).nips.map(Number).filter(Number.isInteger)
    const site = {
      url,
      document,
      claimed: claimed.sort((a, b) => a - b),
      options,
      habits: new HabitBook().of(url, true),
    }
    const isWriting = options.mayWrite?.(document) ?? false

    let tls: Check['tls'] = null
    const trace: DialTrace = {
      onTls: (socket) => {
        tls = describeCertificate(socket)
      },
    }
    const connection = await this.open(site, options.signal, trace)
    options.signal.throwIfAborted()
    const failure = connection instanceof DialFailure ? connection : undefined
    const isPublic = trace.address !== undefined && isPublicAddress(trace.address)
    findings.tls = judgeTls(url, tls, { isPublic, fault: failure?.kind === 'tls' ? failure.message : '' })
    if (connection instanceof DialFailure) {
      const isAboutUs =
        connection.isOurs || connection.kind === 'lookup' || [401, 402, 429].includes(connection.status ?? 0)
      findings.open = isAboutUs
        ? unknown(`It could not be opened: ${connection.message}.`)
        : fail(
            'to open a WebSocket',
            connection.message,
            'See that the relay runs, and that any proxy passes upgrades on',
          )
      return { url, auditedAt, ...summarize([findings], claimed, 'The relay did not open.'), limits: { page: null } }
    }

    findings.open = pass('A WebSocket opened.')
    try {
      const signer = localSigner(generateSecretKey())
      const relay = new Interview(connection, { signer, habits: site.habits }, this.timingOf(url), options.signal)
      relay.budget = REQUESTS.reading
      const sample = await takeSample(relay)
      const reading = await checkReading(relay, sample)
      const { finding, page } = await checkPageCap(relay, sample, limitationOf(document).max_limit)
      const subject = { url, relay, sample, signer, claimed, document, startedAt: auditedAt }
      const parts = [findings, reading, { 'page-cap': finding }, await checkClaims(subject)]
      parts.push(isWriting ? await this.write(site, relay, signer) : unwritten(claimed))
      return {
        url,
        auditedAt,
        ...summarize(parts, claimed, `The relay served no sample: ${sample.answer.came}.`),
        limits: { page },
      }
    } finally {
      connection.close()
    }
  }

  private async readDocument(
    url: string,
    { trusted, signal }: AuditOptions,
  ): Promise<{ document: Nip11 | null; findings: Findings }> {
    let headers: IncomingHttpHeaders = {}
    const onHeaders = (given: IncomingHttpHeaders): void => {
      headers = given
    }
    const asking = { trusted, signal, timeoutMs: this.timeoutMs(url), origin: ORIGIN, onHeaders }
    let got = await fetchDocument(this.dialer, url, asking)
    if (got instanceof DialFailure && got.isDefinite && !url.endsWith('/')) {
      got = await fetchDocument(this.dialer, withOtherSlash(url), asking)
    }
    signal.throwIfAborted()
    if (typeof got === 'object' && !(got instanceof DialFailure)) {
      return { document: got, findings: { nip11: judgeDocument(got), cors: judgeCors(headers) } }
    }
    const nip11 =
      typeof got === 'string' || got.isDefinite || got.kind === 'protocol'
        ? judgeDocument(typeof got === 'string' ? got : got.message)
        : unknown(`The document could not be asked for: ${got.message}.`)
    return { document: null, findings: { nip11, cors: unknown('There is no document to try it with.') } }
  }

  private async write(site: Site, relay: Interview, signer: Signer): Promise<Findings> {
    const trial = new WriteTrial(relay, signer, site.claimed, this.timingOf(site.url), site.options.signal)
    relay.budget = REQUESTS.writing
    let findings: Findings
    let deleted: Answer | undefined
    try {
      findings = await trial.run()
    } finally {
      if (trial.written.length > 0) deleted = await this.cleanUp(site, signer, await trial.deletion())
    }
    if (deleted && causeOfRefusal(deleted.reason) === 'rate') {
      await pause(this.timingOf(site.url).rateLimitMs, site.options.signal)
      deleted = await this.cleanUp(site, signer, await trial.deletion())
    }
    relay.budget = REQUESTS.cleaning
    return deleted ? { ...findings, deletion: await trial.judgeDeletion(deleted) } : findings
  }

  /** On a connection and a time limit of its own, so that it happens also after a lost connection or a cancellation. */
  private cleanUp(site: Site, signer: Signer, deletion: NostrEvent): Promise<Answer> {
    return withSignal({}, async (signal) => {
      const connection = await this.open(site, signal)
      if (connection instanceof DialFailure) return { end: 'untried', came: connection.message, reason: '', events: [] }
      const relay = new Interview(connection, { signer, habits: site.habits }, this.timingOf(site.url), signal)
      relay.budget = REQUESTS.cleaning
      try {
        const got = await relay.submit('EVENT', deletion)
        const wantsLogin = causeOfRefusal(got.reason) === 'auth' || (got.end === 'silent' && relay.hasChallenged)
        // A relay that is starting may have dropped it.
        const isWorthRepeating = wantsLogin ? (await relay.logIn()).accepted : got.end === 'silent'
        return isWorthRepeating ? await relay.submit('EVENT', deletion) : got
      } finally {
        connection.close()
      }
    })
  }

  private open(
    { url, habits, options: { trusted } }: Site,
    signal: AbortSignal,
    trace?: DialTrace,
  ): Promise<RelayConnection | DialFailure> {
    const { dialer } = this
    const socket = { trace, budget: TRAFFIC }
    return dialEitherSpelling({
      url,
      trusted,
      isExact: false,
      dialer,
      habits,
      signal,
      timeoutMs: this.timeoutMs(url),
      socket,
    })
  }

  private timeoutMs(url: string): number {
    return this.timeouts[networkOf(url)] * 1000
  }

  private timingOf(url: string): Timing {
    return { ...TIMING, answerMs: this.timeoutMs(url) / 3, ...this.timing }
  }
}

function unwritten(claimed: number[]): Findings {
  const finding = unknown('Only an audit that writes can try this.')
  return { store: finding, live: finding, deletion: claimed.includes(9) ? finding : notClaimed(9) }
}
