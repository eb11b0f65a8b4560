import { canonicalUrl, type Destination } from '../../store/publishing/outbox.js'
import { Link, type LinkOptions } from './link.js'

const MAX_STRANGER_SOCKETS = 256
/** A host can be named under any number of paths. */
const MAX_SOCKETS_PER_HOST = 4
const MAX_STRANGER_LINKS = 2000

/** One link to each relay. Those to the operator's relays stay; those to strangers' are bounded and closed when idle. */
export class Links {
  readonly operators = new Map<string, Link>()
  /** Least recently used first. */
  private readonly strangers = new Map<string, Link>()
  private readonly dialled = new Map<Link, string>()

  constructor(
    configured: string[],
    private readonly options: LinkOptions,
  ) {
    for (const url of configured.map(canonicalUrl)) this.operators.set(url, new Link({ url, trusted: true }, options))
  }

  get openCount(): number {
    return [...this.operators.values(), ...this.dialled.keys()].filter((link) => link.isOpen).length
  }

  to({ url, trusted }: Destination): Link {
    const canonical = canonicalUrl(url)
    const configured = this.operators.get(canonical)
    if (configured) return configured
    // Another process's config may name a relay that ours does not; a stranger must not get that link.
    const key = `${trusted} ${canonical}`
    const link =
      this.strangers.get(key) ??
      new Link({ url: canonical, trusted }, { ...this.options, mayDial: (asking) => this.makeRoom(asking) })
    this.strangers.delete(key)
    this.strangers.set(key, link)
    for (const [oldest] of this.strangers) {
      if (this.strangers.size <= MAX_STRANGER_LINKS) break
      this.strangers.delete(oldest)
    }
    return link
  }

  closeIdle(idleMs: number): void {
    for (const link of this.dialled.keys()) if (!link.isBusy && performance.now() - link.usedAt >= idleMs) link.hangUp()
  }

  private makeRoom(asking: Link): boolean {
    for (const link of this.dialled.keys()) if (!link.hasSocket) this.dialled.delete(link)
    const { host } = new URL(asking.destination.url)
    const all = [...this.dialled.keys()]
    const sameHost = all.filter((link) => this.dialled.get(link) === host)
    const rivals =
      sameHost.length >= MAX_SOCKETS_PER_HOST ? sameHost : all.length >= MAX_STRANGER_SOCKETS ? all : undefined
    if (rivals) {
      // A link that has only just opened is about to be used.
      const idle = rivals.filter((link) => !link.isBusy && performance.now() - link.usedAt > 200)
      const [idlest] = idle.sort((a, b) => a.usedAt - b.usedAt)
      if (!idlest) return false
      idlest.hangUp()
    }
    this.dialled.set(asking, host)
    return true
  }
}
