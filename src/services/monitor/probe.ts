import { isIP, isIPv4, isIPv6 } from 'node:net'
import { generateSecretKey } from 'nostr-tools/pure'
import type { Config } from '../../config/schema.js'
import type { Dialer, DialTrace } from '../../net/dialer.js'
import { DialFailure } from '../../net/failure.js'
import { fetchDocument } from '../../net/relay-document.js'
import { localSigner } from '../../nostr/local-signer.js'
import { claimsOf, type Nip11 } from '../../nostr/nip11.js'
import { hostOf, networkOf } from '../../nostr/relay-url.js'
import { RelayClient } from '../../relay-client/client.js'
import type { Session } from '../../relay-client/session.js'
import { now, within } from '../../runtime/clock.js'
import { abortable, withSignal } from '../../runtime/signals.js'
import { plainText } from '../../runtime/text.js'
import type { Check } from '../../shapes/check.js'
import { Conversation } from './conversation.js'
import type { Locate } from './geo.js'
import { describeCertificate } from './site.js'
import { Uplink } from './uplink.js'
import { judge, type Reply } from './verdicts.js'

/** A probe needs a handful of messages. Parsing a flood would slow every other probe. */
const BUDGET = { messages: 200, bytes: 4 * 2 ** 20 }
/** The steps of a check go one by one, so that none slows another. One that hangs holds up the next for this long. */
const STEP_MS = 2000
/** A NOTICE may be a greeting, so it counts as the answer only if no proper one follows this soon. */
const NOTICE_MS = 2000
/** What a server wants when it refuses the upgrade with one of these. */
const DEMANDS: Record<number, 'auth' | 'payment'> = { 401: 'auth', 402: 'payment' }
const SKIPPED: Reply = { accepted: null, reason: 'not tried', ms: 0 }

export interface ProbeOptions {
  trusted: boolean
  signal: AbortSignal
  /** The URL must leave no trace, not even as a witness of our network. */
  private?: boolean
  skipWrite?: boolean
  /** Read the newest event up to this time, so that two probes of one relay get the same. */
  until?: number
}

export interface Observation {
  check: Check
  /** Why it did not open, or is no relay. */
  failure?: DialFailure
  /** The spelling under which it opened. */
  dialled?: string
  /** What it serves: the id of its newest event, '' for none, or `refused`. Undefined when that is not known. */
  served?: string
  /** True when the server gave its document or showed that it has none, as against failing to answer. */
  isDocumentSettled: boolean
}

/** Any web server may answer with JSON. */
function isRelayDocument(document: Nip11 | null): boolean {
  const { nips, requirements } = claimsOf(document)
  return nips.length + Object.keys(requirements).length > 0 || Array.isArray(document?.supported_nips)
}

/** Looks at one relay. It needs no database, and rejects only when its signal aborts. */
export class Prober {
  readonly uplink: Uplink
  // Not the bot's key: the verdicts are what any stranger would get, and a remote signer is not asked for each.
  private readonly signer = localSigner(generateSecretKey())

  constructor(
    private readonly dialer: Dialer,
    private readonly timeouts: Config['monitor']['timeouts'],
    private readonly locate: Locate,
    private readonly client = new RelayClient(dialer),
  ) {
    this.uplink = new Uplink(dialer)
  }

  /** `url` is normalised. */
  async probe(url: string, options: ProbeOptions): Promise<Observation> {
    const { trusted, signal } = options
    const network = networkOf(url)
    const timeoutMs = this.timeouts[network] * 1000
    const check: Check = {
      url,
      network,
      checkedAt: now(),
      online: null,
      readable: null,
      writable: null,
      rtt: { open: null, read: null, write: null },
      requirements: {},
      nip11: null,
      tls: null,
      dns: null,
      geo: null,
      errors: {},
    }
    const seen: Observation = { check, isDocumentSettled: false }
    const trace: DialTrace = {
      onTls: (socket) => {
        check.tls = describeCertificate(socket)
      },
    }

    const settings = {
      signer: this.signer,
      loginOnDemand: true,
      noticeMs: NOTICE_MS,
      socket: { trace, budget: BUDGET },
    }
    const { session } = this.client.to(
      { url, trusted },
      { ...settings, signal, timeoutMs, private: options.private, isExact: false },
    )
    const failure = await session.open()
    if (failure) {
      signal.throwIfAborted()
      await this.explain(seen, failure, trace, options)
    } else {
      seen.dialled = session.dialled
      check.online = true
      check.rtt.open = Math.round(trace.waitedMs as number)
      if (!options.private) this.uplink.witness(session.dialled, trace)
      await withSignal({ parents: [signal], timeoutMs }, (limited) => {
        limited.addEventListener('abort', () => session.close())
        return this.converse(seen, session, trace, limited, options)
      }).finally(() => session.close())
    }
    signal.throwIfAborted()

    const addresses = trace.addresses?.toSorted() ?? []
    if (addresses.length > 0 && !isIP(hostOf(url))) {
      check.dns = { a: addresses.filter(isIPv4), aaaa: addresses.filter(isIPv6) }
    }
    const address = trace.address ?? addresses[0]
    check.geo = address === undefined ? null : this.locate(address)
    return seen
  }

  /** The failure as it is, or as our own if the relay cannot be blamed for it. */
  private async attribute(url: string, failure: DialFailure, trace: DialTrace): Promise<DialFailure> {
    const { kind, message, isOurs } = failure
    if (isOurs && kind !== 'route') return failure
    const blame = await this.uplink.blame(url, failure, trace)
    if (blame === 'relay' || blame === kind) return failure
    const reason =
      blame === 'route'
        ? 'this machine seems to have no route to that address, as nothing answers over its IP version'
        : 'our own network seems to be down, as nothing else answers either'
    return new DialFailure(blame, `${reason} (${message})`)
  }

  private async explain(
    seen: Observation,
    failure: DialFailure,
    trace: DialTrace,
    options: ProbeOptions,
  ): Promise<void> {
    const { check } = seen
    seen.failure = await abortable(this.attribute(check.url, failure, trace), options.signal)
    const { kind, message, isOurs, status = 0 } = seen.failure
    const demand = DEMANDS[status]
    check.online = isOurs || kind === 'lookup' || demand || status === 429 ? null : false
    check.errors.open = message
    if (kind === 'dns' || kind === 'lookup') check.errors.dns = message
    if (kind === 'tls') check.errors.ssl = message
    // A CDN may serve the document and refuse the upgrade.
    if ((kind === 'http' && status !== 429) || kind === 'protocol') {
      await this.readDocument(seen, trace, options)
      check.requirements = claimsOf(check.nip11).requirements
      // Any web server may ask for a password. Only the document shows that there is a relay behind it.
      if (demand && isRelayDocument(check.nip11)) {
        Object.assign(check, { online: true, readable: false, writable: false })
        Object.assign(check.errors, { read: message, write: message })
        check.requirements[demand] = true
      }
    }
  }

  private async converse(
    seen: Observation,
    session: Session,
    trace: DialTrace,
    signal: AbortSignal,
    options: ProbeOptions,
  ): Promise<void> {
    const { check } = seen
    const stepMs = Math.min(STEP_MS, (this.timeouts[check.network] * 1000) / 4)
    const conversation = new Conversation(session, this.signer, signal)
    const reading = conversation.read(1.5 * stepMs, options.until)
    await within(stepMs, reading)
    const talking = Promise.all([reading, options.skipWrite ? SKIPPED : conversation.write()]).finally(() =>
      session.close(),
    )
    await within(stepMs, talking)
    const [[read, write], noDocument] = await Promise.all([
      talking,
      this.readDocument(seen, trace, options, session.dialled),
    ])
    if (!conversation.hasHeardNostr && !isRelayDocument(check.nip11)) {
      const words = `a WebSocket opened, but it spoke no Nostr and has no relay's document (${read.reason})`
      seen.failure = noDocument?.isOurs ? noDocument : new DialFailure('protocol', words)
      check.online = seen.failure.isOurs ? null : false
      check.rtt.open = null
      check.errors.open = seen.failure.message
      return
    }

    const { errors, ...verdicts } = judge({ read, write }, conversation.demands, claimsOf(check.nip11).requirements)
    Object.assign(check, verdicts)
    Object.assign(check.errors, errors)
    if (conversation.authError) check.errors.auth = plainText(conversation.authError)
    if (check.readable) check.rtt.read = Math.round(read.ms)
    if (check.writable && write.ms > 0) check.rtt.write = Math.round(write.ms)
    seen.served = check.readable === false ? 'refused' : conversation.newestId
  }

  private async readDocument(
    seen: Observation,
    { tlsSession }: DialTrace,
    { trusted, signal }: ProbeOptions,
    url = seen.check.url,
  ): Promise<DialFailure | undefined> {
    const { check } = seen
    const timeoutMs = this.timeouts[check.network] * 1000
    const got = await fetchDocument(this.dialer, url, { trusted, signal, trace: { tlsSession }, timeoutMs })
    const isFailure = got instanceof DialFailure
    if (isFailure || typeof got === 'string') check.errors.nip11 = isFailure ? got.message : got
    else check.nip11 = got
    seen.isDocumentSettled = !isFailure || got.isDefinite
    return isFailure ? got : undefined
  }
}
