import { Writer, type WriterOptions } from '../../relay-client/publish/writer.js'
import { canonicalUrl, type Destination } from '../../store/publishing/outbox.js'

const MAX_STRANGER_SOCKETS = 256
/** A host can be named under any number of paths. */
const MAX_SOCKETS_PER_HOST = 4
const MAX_STRANGER_WRITERS = 2000

/** One writer to each relay. Those to the operator's relays stay; those to strangers' are bounded and closed when idle. */
export class Writers {
  readonly operators = new Map<string, Writer>()
  /** Least recently used first. */
  private readonly strangers = new Map<string, Writer>()
  private readonly dialled = new Map<Writer, string>()

  constructor(
    configured: string[],
    private readonly options: WriterOptions,
  ) {
    for (const url of configured.map(canonicalUrl)) this.operators.set(url, new Writer({ url, trusted: true }, options))
  }

  get openCount(): number {
    return [...this.operators.values(), ...this.dialled.keys()].filter((writer) => writer.isOpen).length
  }

  to({ url, trusted }: Destination): Writer {
    const canonical = canonicalUrl(url)
    const configured = this.operators.get(canonical)
    if (configured) return configured
    // Another process's config may name a relay that ours does not; a stranger must not get that writer.
    const key = `${trusted} ${canonical}`
    const writer =
      this.strangers.get(key) ??
      new Writer({ url: canonical, trusted }, { ...this.options, mayDial: (asking) => this.makeRoom(asking) })
    this.strangers.delete(key)
    this.strangers.set(key, writer)
    for (const [oldest] of this.strangers) {
      if (this.strangers.size <= MAX_STRANGER_WRITERS) break
      this.strangers.delete(oldest)
    }
    return writer
  }

  closeIdle(idleMs: number): void {
    for (const writer of this.dialled.keys())
      if (!writer.isBusy && performance.now() - writer.usedAt >= idleMs) writer.hangUp()
  }

  private makeRoom(asking: Writer): boolean {
    for (const writer of this.dialled.keys()) if (!writer.hasSocket) this.dialled.delete(writer)
    const { host } = new URL(asking.destination.url)
    const all = [...this.dialled.keys()]
    const sameHost = all.filter((writer) => this.dialled.get(writer) === host)
    const rivals =
      sameHost.length >= MAX_SOCKETS_PER_HOST ? sameHost : all.length >= MAX_STRANGER_SOCKETS ? all : undefined
    if (rivals) {
      // A writer that has only just opened is about to be used.
      const idle = rivals.filter((writer) => !writer.isBusy && performance.now() - writer.usedAt > 200)
      const [idlest] = idle.sort((a, b) => a.usedAt - b.usedAt)
      if (!idlest) return false
      idlest.hangUp()
    }
    this.dialled.set(asking, host)
    return true
  }
}
