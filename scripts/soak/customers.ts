import type { NostrEvent } from 'nostr-tools/core'
import { WebSocket } from 'ws'
import { now } from '../../src/runtime/clock.js'
import { makeEvent, makeKey } from '../../test/support/events.js'
import type { TestRelay } from '../../test/support/relay.js'
import type { Chance } from './chance.js'
import type { Source } from './source.js'
import type { World } from './world.js'

export interface Order {
  request: NostrEvent
  /** On a home relay, or acknowledged by the bot's own. One whose OK was lost may or may not be answered. */
  isAccepted: boolean
  /** Every distinct final answer, with the home relays that got it. */
  answers: Map<string, { event: NostrEvent; homes: Set<TestRelay> }>
  range?: { source: Source; since: number; until: number; kinds?: number[] }
}

const tagOf = (event: NostrEvent, name: string): string | undefined => event.tags.find((tag) => tag[0] === name)?.[1]
const isFinal = (event: NostrEvent): boolean =>
  (event.kind >= 6000 && event.kind < 7000) || (event.kind === 7000 && tagOf(event, 'status') === 'error')

/** Sends jobs and keeps its own books of them, from what is seen on the relays alone. */
export class Customers {
  readonly orders = new Map<string, Order>()
  private readonly keys = Array.from({ length: 20 }, (_, index) => makeKey(`customer ${index}`))
  private direct?: WebSocket

  constructor(
    private readonly world: World,
    private readonly chance: Chance,
    private readonly ownRelay: string,
  ) {
    world.onWritten = (event, home) => {
      const answers = isFinal(event) ? this.orders.get(tagOf(event, 'e') ?? '')?.answers : undefined
      answers?.set(event.id, { event, homes: (answers.get(event.id)?.homes ?? new Set<TestRelay>()).add(home) })
    }
  }

  /** Accepted, and not yet answered on every home relay. */
  get waiting(): Order[] {
    return [...this.orders.values()].filter((order) => order.isAccepted && !this.isServed(order.request.id))
  }

  isServed(id: string): boolean {
    return [...(this.orders.get(id)?.answers.values() ?? [])].some(
      ({ homes }) => homes.size === this.world.homes.length,
    )
  }

  order(): Order {
    const { chance, world } = this
    const { kind, tags, range } = this.choose()
    const request = makeEvent({ kind, tags }, chance.pick(this.keys))
    const order: Order = { request, range, isAccepted: false, answers: new Map() }
    this.orders.set(request.id, order)
    const homes = chance.pick([[], [chance.pick(world.homes)], world.homes])
    const isAlsoDirect = chance.between(0, 1) < 0.2
    if (homes.length === 0 || isAlsoDirect) this.sendDirectly(request)
    for (const home of homes) home.add(request)
    order.isAccepted = homes.length > 0
    return order
  }

  private choose(): { kind: number; tags: string[][]; range?: Order['range'] } {
    const { chance, world } = this
    const input = ({ url }: TestRelay): string[] => ['i', url, 'url']
    const roll = chance.between(0, 1)
    if (roll < 0.3) return { kind: chance.pick([5762, 5763]), tags: [] }
    if (roll < 0.75) {
      const relay = chance.pick(roll < 0.7 ? world.checked : world.hostile)
      return { kind: 5760, tags: [input(relay), ['param', 'max_age', '0']] }
    }
    const source = chance.pick(world.sources)
    const until = now() - Math.floor(chance.between(0, 1) ** 4 * 1500)
    const since = until - Math.floor(chance.between(5, 60))
    const kinds = chance.pick([undefined, [7]])
    const params = Object.entries({ since, until, ...(kinds && { kinds }) })
    const tags = [input(source.relay), ...params.map(([name, value]) => ['param', name, String(value)])]
    return { kind: 5761, tags, range: { source, since, until, kinds } }
  }

  /** While the bot is away the request is lost, as it would be for a real client. */
  private sendDirectly(request: NostrEvent): void {
    if (!this.direct || this.direct.readyState > WebSocket.OPEN) {
      this.direct = new WebSocket(this.ownRelay).setMaxListeners(0).on('error', () => {})
      this.direct.on('message', (data) => {
        const [verb, id, isTaken] = JSON.parse(String(data))
        const order = this.orders.get(id)
        if (verb === 'OK' && isTaken && order) order.isAccepted = true
      })
    }
    const socket = this.direct
    const send = (): void => socket.send(JSON.stringify(['EVENT', request]))
    if (socket.readyState === WebSocket.OPEN) send()
    else socket.once('open', send)
  }
}
