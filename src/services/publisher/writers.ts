import type { NostrEvent } from '../../nostr/event.js'
import { hostOf, networkOf } from '../../nostr/relay-url.js'
import type { RelayClient, RelayOptions } from '../../relay-client/client.js'
import type { Answer, Writer } from '../../relay-client/publish/writer.js'
import type { Budget } from '../../shares/budget.js'
import { canonicalUrl, type Destination } from '../../store/publishing/outbox.js'

const MAX_STRANGER_SOCKETS = 256
/** A host can be named under any number of paths. */
const MAX_SOCKETS_PER_HOST = 4
const MAX_STRANGER_WRITERS = 2000

export interface WritersOptions extends Pick<RelayOptions, 'signer' | 'signal'> {
  /** For opening and for an OK; three times as long through an overlay network. */
  timeoutMs: number
  onTrouble?(writer: Writer): void
  onAnswer?(writer: Writer, answer: Answer, event: NostrEvent): void
}

/** A stranger's relay may come from an encrypted request, and so nothing about it is kept. */
function openWriter(
  client: RelayClient,
  { url, trusted }: Destination,
  { onTrouble, onAnswer, ...options }: WritersOptions & Pick<RelayOptions, 'mayDial'>,
): Writer {
  const { writer } = client.to(
    { url, trusted },
    {
      ...options,
      timeoutMs: options.timeoutMs * (networkOf(url) === 'clearnet' ? 1 : 3),
      private: !trusted,
      loginOnDemand: true,
      maxBackoffMs: trusted ? 15_000 : 60_000,
      socket: { maxFrameBytes: 2 ** 20 },
    },
  )
  writer.onTrouble = () => onTrouble?.(writer)
  writer.onAnswer = (answer, event) => onAnswer?.(writer, answer, event)
  return writer
}

const isBusy = ({ load, session }: Writer): boolean => load > 0 || session.isDialling

/** One writer to each relay. Those to the operator's relays stay; those to strangers' are bounded and closed when idle. */
export class Writers {
  readonly operators = new Map<string, Writer>()
  /** Least recently used first. */
  private readonly strangers = new Map<string, Writer>()
  private readonly dialled = new Map<Writer, string>()

  constructor(
    private readonly client: RelayClient,
    configured: string[],
    private readonly options: WritersOptions,
    private readonly bytesSent: Budget,
  ) {
    for (const url of configured.map(canonicalUrl))
      this.operators.set(url, openWriter(client, { url, trusted: true }, options))
  }

  get openCount(): number {
    return [...this.operators.values(), ...this.dialled.keys()].filter((writer) => writer.session.isOpen).length
  }

  to({ url, trusted }: Destination): Writer {
    const canonical = canonicalUrl(url)
    const configured = this.operators.get(canonical)
    if (configured) return configured
    // Another process's config may name a relay that ours does not; a stranger must not get that writer.
    const key = `${trusted} ${canonical}`
    const writer: Writer =
      this.strangers.get(key) ??
      openWriter(this.client, { url: canonical, trusted }, { ...this.options, mayDial: () => this.makeRoom(writer) })
    this.strangers.delete(key)
    this.strangers.set(key, writer)
    for (const [oldest] of this.strangers) {
      if (this.strangers.size <= MAX_STRANGER_WRITERS) break
      this.strangers.delete(oldest)
    }
    return writer
  }

  /**
   * Charges a stranger's host for an event, and gives 0; or gives the seconds until its budget has room again.
   * With `part`, only so much of the budget may be used.
   */
  charge({ destination: { url, trusted } }: Writer, bytes: number, part?: number): number {
    if (trusted || this.bytesSent.take(hostOf(url), { amount: bytes, part })) return 0
    return Math.max(1, Math.ceil(this.bytesSent.waitSeconds(hostOf(url))))
  }

  closeIdle(idleMs: number): void {
    for (const writer of this.dialled.keys())
      if (!isBusy(writer) && performance.now() - writer.usedAt >= idleMs) writer.session.close()
  }

  private makeRoom(asking: Writer): boolean {
    for (const writer of this.dialled.keys())
      if (!writer.session.isOpen && !writer.session.isDialling) this.dialled.delete(writer)
    const { host } = new URL(asking.destination.url)
    const all = [...this.dialled.keys()]
    const sameHost = all.filter((writer) => this.dialled.get(writer) === host)
    const rivals =
      sameHost.length >= MAX_SOCKETS_PER_HOST ? sameHost : all.length >= MAX_STRANGER_SOCKETS ? all : undefined
    if (rivals) {
      // A writer that has only just opened is about to be used.
      const idle = rivals.filter((writer) => !isBusy(writer) && performance.now() - writer.usedAt > 200)
      const [idlest] = idle.sort((a, b) => a.usedAt - b.usedAt)
      if (!idlest) return false
      idlest.session.close()
    }
    this.dialled.set(asking, host)
    return true
  }
}
