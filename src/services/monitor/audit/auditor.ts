import type { IncomingHttpHeaders } from 'node:http'
import { generateSecretKey } from 'nostr-tools/pure'
import type { Config } from '../../../config/schema.js'
import { isPublicAddress } from '../../../net/address-guard.js'
import type { ConnectionLimits } from '../../../net/connection-limits.js'
import type { Dialer, DialTrace } from '../../../net/dialer.js'
import { DialFailure } from '../../../net/failure.js'
import type { RelayConnection } from '../../../net/relay-connection.js'
import { fetchDocument } from '../../../net/relay-document.js'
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
import { describeCertificate } from '../site.js'
import { checkClaims } from './claim-checks.js'
import { type Finding, type Findings, isAdverse, notClaimed, summarize, unknown } from './findings.js'
import { type Answer, Interview, type Timing } from './interview.js'
import { checkPageCap } from './page-cap.js'
import { checkReading } from './reading-checks.js'
import { agreed, TRIES } from './repetition.js'
import { takeSample } from './sample.js'
import { type Dial, judgeCors, judgeDocument, judgeOpen, judgeTls, limitationOf, ORIGIN } from './site-checks.js'
import { WriteTrial } from './write-checks.js'

/** A sound relay is read in about 25 requests. The rest are for asking again where something looks wrong. */
const REQUESTS = { reading: 60, writing: 24, cleaning: 3 }
const TRAFFIC = { messages: 10_000, bytes: 64 * 2 ** 20 }
const TIMING = {
  afterNoticeMs: 2000,
  readGapMs: 100,
  writeGapMs: 1500,
  repeatGapMs: 1000,
  sweepMs: 12_000,
  rateLimitMs: 60_000,
}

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

/** One answer of the relay's web server, judged. */
interface SiteLook {
  findings: Findings
  isWorthRepeating: boolean
}

/** A failure that may be gone in a second. A time-out would cost as long again, and a rate limit asks us to stop. */
const mayPass = (failure?: DialFailure): boolean =>
  failure !== undefined && !failure.isOurs && !failure.isTimeout && !failure.isDefinite && failure.status !== 429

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
    return this.limits.inSlot(url, options, () => this.examine(url, options))
  }

  private async examine(url: string, options: AuditOptions): Promise<Audit> {
    const auditedAt = now()
    const { document, findings } = await this.askSite(url, options, () => this.readDocument(url, options))
    const claimed = claimsOf(document).nips.map(Number).filter(Number.isInteger)
    const site = {
      url,
      document,
      claimed: claimed.sort((a, b) => a - b),
      options,
      habits: new HabitBook().of(url, true),
    }
    const isWriting = options.mayWrite?.(document) ?? false

    const { connection, findings: opening } = await this.askSite(url, options, () => this.dial(site))
    if (connection instanceof DialFailure) {
      const summary = summarize([findings, opening], { claimed, untried: 'The relay did not open.' })
      return { url, auditedAt, ...summary, limits: { page: null } }
    }
    try {
      const signer = localSigner(generateSecretKey())
      const relay = new Interview(connection, { signer, habits: site.habits }, this.timingOf(url), options.signal)
      relay.budget = REQUESTS.reading
      const sample = await takeSample(relay)
      // The sample is sought by trial, and some of its requests are meant to be refused.
      relay.isUnsteady = false
      const reading = await checkReading(relay, sample)
      const { finding, page } = await checkPageCap(relay, sample, limitationOf(document).max_limit)
      const subject = { url, relay, sample, signer, claimed, document, startedAt: auditedAt }
      const parts = [findings, opening, reading, { 'page-cap': finding }, await checkClaims(subject)]
      parts.push(isWriting ? await this.write(site, relay, signer) : unwritten(claimed))
      const untried = `The relay served no sample: ${sample.answer.came}.`
      const summary = summarize(parts, { claimed, untried, isUnsteady: relay.isUnsteady })
      return { url, auditedAt, ...summary, limits: { page } }
    } finally {
      connection.close()
    }
  }

  /** Asks the relay's web server, and again while that fails or finds a fault. Gives the last answer. */
  private async askSite<Look extends SiteLook>(
    url: string,
    { signal }: AuditOptions,
    ask: () => Promise<Look>,
  ): Promise<Look> {
    const looks = [await ask()]
    const latest = (): Look => looks.at(-1) as Look
    while (latest().isWorthRepeating && looks.length < TRIES) {
      await pause(this.timingOf(url).repeatGapMs, signal)
      looks.push(await ask())
    }
    const together = ([id, last]: [string, Finding]): [string, Finding] => {
      const earlier = looks.slice(0, -1).flatMap(({ findings }) => findings[id as keyof Findings] ?? [])
      return [id, earlier.length === 0 ? last : agreed([last, ...earlier])]
    }
    return { ...latest(), findings: Object.fromEntries(Object.entries(latest().findings).map(together)) }
  }

  private async dial(site: Site): Promise<SiteLook & { connection: RelayConnection | DialFailure }> {
    const dial: Dial = { tls: null, isPublic: false }
    const trace: DialTrace = {
      onTls: (socket) => {
        dial.tls = describeCertificate(socket)
      },
    }
    const connection = await this.open(site, site.options.signal, trace)
    site.options.signal.throwIfAborted()
    if (connection instanceof DialFailure) dial.failure = connection
    dial.isPublic = trace.address !== undefined && isPublicAddress(trace.address)
    const findings = { open: judgeOpen(dial), tls: judgeTls(site.url, dial) }
    return { connection, findings, isWorthRepeating: findings.open.outcome === 'fail' || mayPass(dial.failure) }
  }

  private async readDocument(
    url: string,
    { trusted, signal }: AuditOptions,
  ): Promise<SiteLook & { document: Nip11 | null }> {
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
      const findings = { nip11: judgeDocument(got), cors: judgeCors(headers) }
      return { document: got, findings, isWorthRepeating: Object.values(findings).some(isAdverse) }
    }
    const nip11 =
      typeof got === 'string' || got.isDefinite
        ? judgeDocument(typeof got === 'string' ? got : got.message)
        : unknown(`The document could not be asked for: ${got.message}.`)
    const findings = { nip11, cors: unknown('There is no document to try it with.') }
    return { document: null, findings, isWorthRepeating: typeof got === 'string' || got.isDefinite || mayPass(got) }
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
