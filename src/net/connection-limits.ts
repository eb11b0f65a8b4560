import { abortable } from '../runtime/signals.js'
import type { Dialer } from './dialer.js'
import { serversOf } from './server-names.js'

/** Connections at once that a domain or an address gets before it has shown what it bears. */
const FIRST_LIMIT = 20
/** Shorter than the wait before a check with no verdict is made again, which then starts with a clean slate. */
const MEMORY_MS = 240_000
/** A server may go on refusing for this long after a burst. */
const AFTER_BURST_MS = 60_000
const BURST = 5

export interface SlotOptions {
  trusted: boolean
  signal: AbortSignal
  /** Somebody is waiting for it, so it goes to the head of the queue. */
  urgent?: boolean
  /** On a server that has shown strain, nothing else runs beside it. */
  alone?: boolean
}

/** A relay that opened lately, and can be asked whether its server still lets us in. */
export interface Witness {
  url: string
  /** The spelling under which it opened. */
  dialled: string
  trusted: boolean
}

/** What is known of one host, registered domain or address. */
class Server {
  readonly slots = new Set<Slot>()
  waiting = 0
  limit: number
  /** The limit before the first cut that still stands. */
  uncut?: number
  cutAt = 0
  burstAt = -Infinity
  usedAt = 0
  servedAt = -Infinity
  witness?: Witness & { at: number }
  /** Failures that proved to be due to our load, and those that did not. */
  readonly failures = { ours: 0, theirs: 0 }

  constructor(private readonly most: number) {
    this.limit = Math.min(most, FIRST_LIMIT)
  }

  /** One flaky relay among a CDN's many dead ones is no sign of strain. */
  get isStrained(): boolean {
    return this.failures.ours > 0 && 4 * this.failures.ours >= this.failures.theirs
  }

  /** The limit doubles with each round of successes, but after a cut it grows by one in four rounds. */
  grow(): void {
    if (this.waiting === 0) return
    this.limit = Math.min(this.most, this.limit + (this.uncut === undefined ? 1 : 1 / (4 * this.limit)))
  }

  /** Once for each crowd: those that began before the last cut tell nothing new. */
  cut(load: number, beganAt: number): void {
    if (beganAt < this.cutAt || (this.failures.theirs > 0 && !this.isStrained)) return
    this.uncut ??= this.limit
    this.limit = Math.max(1, Math.min(this.limit, load) / 2)
    this.cutAt = performance.now()
  }

  note(whose: 'ours' | 'theirs'): void {
    this.failures[whose]++
    if (this.isStrained || this.uncut === undefined) return
    this.limit = Math.max(this.limit, this.uncut)
    this.uncut = undefined
  }
}

/** One use of a server, from the dial to the last byte. It tells the limits how that went. */
export class Slot {
  readonly ended: Promise<void>
  end!: () => void
  private readonly beganAt = performance.now()
  /** For each server, the most slots that ran at once while this one did. */
  private readonly loads = new Map<Server, number>()

  constructor(
    private readonly servers: Server[],
    readonly isAlone: boolean,
  ) {
    this.ended = new Promise((resolve) => {
      this.end = resolve
    })
    for (const server of servers) {
      const { slots } = server
      slots.add(this)
      if (slots.size >= BURST) server.burstAt = this.beganAt
      for (const { loads } of slots) loads.set(server, Math.max(loads.get(server) ?? 0, slots.size))
    }
  }

  /** Whether other connections of ours ran beside it, or many just before it. */
  get wasCrowded(): boolean {
    return this.crowded.length > 0
  }

  get isStrained(): boolean {
    return this.servers.some(({ isStrained }) => isStrained)
  }

  /** Whether one of its servers has let a connection of ours in lately. */
  get hasServed(): boolean {
    return this.servers.some(({ servedAt }) => servedAt > performance.now() - MEMORY_MS)
  }

  /** The nearest relay to `url` that opened lately. */
  witnessFor(url: string): Witness | undefined {
    const since = performance.now() - MEMORY_MS
    return this.servers.map(({ witness }) => witness).find((seen) => seen && seen.url !== url && seen.at > since)
  }

  /** Resolves once the slots that now share a server with it have ended. */
  async othersEnded(): Promise<void> {
    const others = this.servers.flatMap(({ slots }) => [...slots].filter((slot) => slot !== this))
    await Promise.all(others.map(({ ended }) => ended))
  }

  /** The server bore it. A URL that must leave no trace gives no `witness`. */
  served(witness?: Witness): void {
    for (const server of this.servers) {
      server.servedAt = performance.now()
      if (witness) server.witness = { ...witness, at: server.servedAt }
      server.grow()
    }
  }

  /** The server answered as one does that has too much to do. */
  refused(): void {
    for (const server of this.crowded) server.cut(this.loads.get(server) ?? 1, this.beganAt)
  }

  /** A later try has shown whose fault its failure was. */
  blame(whose: 'ours' | 'theirs'): void {
    for (const server of this.crowded) server.note(whose)
    if (whose === 'ours') this.refused()
  }

  private get crowded(): Server[] {
    const isCrowded = (server: Server): boolean =>
      (this.loads.get(server) ?? 0) > 1 || this.beganAt - server.burstAt < AFTER_BURST_MS
    return this.servers.filter(isCrowded)
  }
}

interface Waiter {
  servers: Server[]
  alone: boolean
  admit(slot: Slot): void
}

/**
 * Limits this process's connections by host, by registered domain and by address. A host gets `perHost` at most. The
 * other two get more for as long as they bear it, so a CDN slows nothing, and less as soon as they refuse.
 */
export class ConnectionLimits {
  private readonly servers = new Map<string, Server>()
  private readonly waiters: Waiter[] = []
  private tidiedAt = 0

  constructor(
    private readonly dialer: Dialer,
    private readonly perHost: number,
  ) {}

  /** Runs `work` once `url`'s servers have room. Rejects with the signal's reason if that aborts first. */
  async inSlot<T>(url: string, options: SlotOptions, work: (slot: Slot) => Promise<T>): Promise<T> {
    const [host, ...shared] = await abortable(serversOf(this.dialer, url, options.trusted), options.signal)
    this.tidy()
    const servers = [this.server(host, this.perHost), ...shared.map((key) => this.server(key, Infinity))]
    const slot = await this.admitted(servers, options)
    try {
      return await work(slot)
    } finally {
      for (const server of servers) {
        server.slots.delete(slot)
        server.usedAt = performance.now()
      }
      slot.end()
      this.admitWaiters()
    }
  }

  private server(key: string, most: number): Server {
    const server = this.servers.get(key) ?? new Server(most)
    this.servers.set(key, server)
    return server
  }

  private admitted(servers: Server[], { signal, urgent, alone = false }: SlotOptions): Promise<Slot> {
    signal.throwIfAborted()
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        signal.removeEventListener('abort', giveUp)
        this.waiters.splice(this.waiters.indexOf(waiter), 1)
        for (const server of servers) server.waiting--
      }
      const giveUp = (): void => {
        leave()
        reject(signal.reason)
        // Later, since a stop aborts every waiter at once and none of them should be let in.
        queueMicrotask(() => this.admitWaiters())
      }
      const admit = (slot: Slot): void => {
        leave()
        resolve(slot)
      }
      const waiter = { servers, alone, admit }
      signal.addEventListener('abort', giveUp)
      for (const server of servers) server.waiting++
      this.waiters[urgent ? 'unshift' : 'push'](waiter)
      this.admitWaiters()
    })
  }

  private admitWaiters(): void {
    // Kept free for one that must be alone, or it would wait for as long as others keep coming.
    const reserved = new Set<Server>()
    for (const { servers, alone, admit } of [...this.waiters]) {
      const exclusive = alone ? servers.filter(({ isStrained }) => isStrained) : []
      const hasRoom = (server: Server): boolean => {
        const [first] = server.slots
        if (reserved.has(server) || (first?.isAlone && server.isStrained)) return false
        return server.slots.size + 1 <= (exclusive.includes(server) ? 1 : server.limit)
      }
      if (servers.every(hasRoom)) admit(new Slot(servers, alone))
      else for (const server of exclusive) reserved.add(server)
    }
  }

  private tidy(): void {
    const at = performance.now()
    if (at - this.tidiedAt < MEMORY_MS / 8) return
    this.tidiedAt = at
    for (const [key, { slots, waiting, usedAt }] of this.servers) {
      if (slots.size + waiting === 0 && at - usedAt > MEMORY_MS) this.servers.delete(key)
    }
  }
}
