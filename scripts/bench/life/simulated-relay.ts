import type { Socket } from 'node:net'
import type { Filter } from 'nostr-tools/filter'
import type { NostrEvent } from '../../../src/nostr/event.js'
import { type Message, type Peer, TestRelay } from '../../../test/support/relay.js'
import { RelayStore } from '../../../test/support/relay-store.js'
import { isOpenEnded } from '../../soak/source.js'
import type { Role, Shape } from './shape.js'

/** One relay's running totals, in bytes. */
export interface Books {
  url: string
  role: Role
  software: string
  /** Of messages, before compression. */
  down: number
  up: number
  /** Both ways on the sockets, with handshakes and pings and after compression. */
  wire: number
  /** Of the JSON of events that came to it after the start, and that it hands out. */
  fresh: number
  isFollowed: boolean
}

/** A note for every `every` seconds up to `until`, each made when it is first asked for. */
export interface Depth {
  until: number
  every: number
  make(at: number): NostrEvent
}

class BottomlessStore extends RelayStore {
  private readonly deep = new Map<number, NostrEvent>()
  private readonly deepById = new Map<string, NostrEvent>()

  constructor(
    private readonly depth: Depth,
    private readonly most: number,
  ) {
    super()
  }

  override find(filter: Filter = {}): NostrEvent[] {
    const { ids, kinds = [1], since = 0, until = Infinity, limit = Infinity, ...rest } = filter
    const { every, make } = this.depth
    const found = ids?.flatMap((id) => this.deepById.get(id) ?? []) ?? []
    const newest = Math.min(until, this.depth.until)
    const wanted = !ids && kinds.includes(1) && Object.keys(rest).length === 0 ? Math.min(limit, this.most) : 0
    for (let at = newest - (newest % every); at >= since && wanted > 0 && found.length < wanted; at -= every) {
      const event = this.deep.get(at) ?? make(at)
      this.deep.set(at, event)
      this.deepById.set(event.id, event)
      found.push(event)
    }
    return [...found, ...super.find(filter)].sort((a, b) => b.created_at - a.created_at).slice(0, limit)
  }
}

/** A bottomless relay gives up on a question about more events than this. */
const MOST_AT_ONCE = 5000

/** A test relay at a distance, which keeps books of its traffic. */
export class SimulatedRelay {
  readonly server: TestRelay
  readonly weight: number
  private readonly totals = { down: 0, up: 0, wire: 0, fresh: 0 }
  private readonly sockets = new Set<Socket>()

  /** Under a moved clock, round trips and rate limits would only be time spent waiting. */
  constructor(
    readonly shape: Shape,
    readonly name: string,
    host: string,
    private readonly isRealTime: boolean,
    depth?: Depth,
  ) {
    const { options, roundTripMs, weight } = shape
    this.weight = weight
    this.server = new TestRelay({
      ...options,
      ...(isRealTime ? { delay: { open: 1.4 * roundTripMs } } : { rateLimit: undefined, compress: false }),
      ...(depth && { count: 'unknown', negentropyMax: MOST_AT_ONCE - 1 }),
      host,
      record: false,
      onConnect: (peer) => this.watch(peer.request.socket),
      intercept: (message, peer) => this.receive(message, peer),
      rewrite: (message) => {
        const text = JSON.stringify(message)
        this.totals.down += Buffer.byteLength(text)
        return [text]
      },
    })
    if (depth) Object.assign(this.server, { store: new BottomlessStore(depth, MOST_AT_ONCE) })
  }

  get url(): string {
    return `ws://${this.name}:${this.server.port}/`
  }

  get isFollowed(): boolean {
    return this.server.subscriptions.some(isOpenEnded)
  }

  get books(): Books {
    const { url, shape, totals, isFollowed } = this
    const open = [...this.sockets].reduce((sum, { bytesRead, bytesWritten }) => sum + bytesRead + bytesWritten, 0)
    return { url, role: shape.role, software: shape.software, ...totals, wire: totals.wire + open, isFollowed }
  }

  handsOut({ kind }: NostrEvent): boolean {
    return !this.shape.options.withheld?.kinds.includes(kind)
  }

  publish(event: NostrEvent, bytes: number): void {
    const handsOut = this.handsOut(event)
    if (handsOut) this.totals.fresh += bytes
    this.server.store.add(event)
    if (handsOut) this.after(this.shape.roundTripMs / 2, () => this.server.broadcast(event))
  }

  private receive(message: Message, peer: Peer): true {
    this.totals.up += Buffer.byteLength(JSON.stringify(message))
    this.after(this.shape.roundTripMs, () => peer.handle(message))
    return true
  }

  private after(ms: number, work: () => unknown): void {
    if (this.isRealTime) setTimeout(work, ms)
    else work()
  }

  private watch(socket: Socket): void {
    this.sockets.add(socket)
    socket.on('close', () => {
      this.sockets.delete(socket)
      this.totals.wire += socket.bytesRead + socket.bytesWritten
    })
  }
}
