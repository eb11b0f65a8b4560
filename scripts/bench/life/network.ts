import { hash } from 'node:crypto'
import type { NostrEvent } from '../../../src/nostr/event.js'
import { DAY, HOUR, now } from '../../../src/runtime/clock.js'
import { startDnsServer } from '../../../test/support/dns-server.js'
import { startRelay } from '../../../test/support/relay.js'
import { Chance } from '../../soak/chance.js'
import { finish, pubkeyOf } from '../corpus.js'
import { instant } from '../measure.js'
import { type Draft, Mix } from '../mix.js'
import { copiesOf, drawByWeight, PRIVATE_KINDS, shapesOf } from './shape.js'
import { type Books, type Depth, SimulatedRelay } from './simulated-relay.js'

export interface Plan {
  relays: number
  /** Where the history ends. */
  start: number
  /** Spread evenly over so many days. Bottomless relays have more besides. */
  history: { events: number; days: number }
  /** New events, besides the junk. */
  perDay: number
  isRealTime: boolean
}

/** A new event that anyone may read. */
export interface Publication {
  id: string
  createdAt: number
  atMs: number
  /** It is dated well before it was published. */
  isLate: boolean
  /** One of its relays had a subscription open. */
  isFollowed: boolean
}

const LATE_SHARE = 0.02
/** Of the events on one relay only, this share goes to any relay alike, so that the smallest are measured too. */
const SCATTERED_SHARE = 0.4
/** For each other event. Junk is three times as large, so it would take about a third of the archive. */
const JUNK_SHARE = 0.25
/** A bottomless relay's own history, against the whole network's in the same time. */
const DEPTH_SHARE = 0.1
const NEWEST = 10

/** Signing is most of the work, and most of a history is never asked for. */
function signedWhenSent(given: Draft): NostrEvent {
  const draft = { ...given, author: `life ${given.author}` }
  let sig: string | undefined
  const get = (): string => {
    sig ??= finish(draft, true).sig
    return sig
  }
  return Object.defineProperty(finish(draft, false), 'sig', { get })
}

const junkAt = (created_at: number, name: string): Draft => ({
  author: `junk ${name}`,
  created_at,
  kind: 1,
  tags: [],
  content: Array.from({ length: 28 }, (_, part) => hash('sha512', `${name} ${part}`, 'base64')).join(' '),
})

/** Relays with a shared history, on which events go on being published. */
export class Network {
  private readonly chance = new Chance('life')
  private readonly published: Publication[] = []
  private relays: SimulatedRelay[] = []
  private active: SimulatedRelay[] = []
  private drawActive!: (count: number) => SimulatedRelay[]
  private mix!: Mix
  private plan!: Plan
  private made = 0
  private nextAt = 0

  /** Each relay has a name and a loopback address of its own. No other name resolves. */
  async open(plan: Plan): Promise<{ urls: string[]; home: string; dnsServer: string }> {
    this.plan = plan
    this.nextAt = plan.start + 1
    this.mix = new Mix(plan.history.events, 0, (author) => pubkeyOf(`life ${author}`))
    const dns = await startDnsServer()
    this.relays = shapesOf(plan.relays, this.chance).map((shape, index) => {
      const [name, host] = [`relay.site${index}.test`, `127.1.${Math.floor(index / 250)}.${1 + (index % 250)}`]
      dns.zone[name] = [host]
      return new SimulatedRelay(shape, name, host, plan.isRealTime, this.depthOf(shape.role, name))
    })
    this.active = this.relays.filter(({ shape }) => shape.role === 'ordinary' || shape.role === 'bottomless')
    this.drawActive = drawByWeight(this.active, this.chance)
    this.writeHistory()
    await Promise.all(this.relays.map(({ server }) => server.start()))
    const home = await startRelay({ record: false })
    return { urls: this.relays.map(({ url }) => url), home: home.url, dnsServer: dns.address }
  }

  /** The newest events that each relay hands out, of those dated within the last day. */
  newest(): { url: string; id: string }[] {
    const { start } = this.plan
    return this.relays.flatMap((relay) =>
      relay.server
        .find({ since: start - DAY, until: start, limit: NEWEST })
        .flatMap((event) => (relay.handsOut(event) ? { url: relay.url, id: event.id } : [])),
    )
  }

  /** Publishes in real time from now on. */
  flow(): void {
    this.nextAt = now()
    setInterval(() => this.advance(Date.now() / 1000), 20)
  }

  /** Publishes all that is due until then. */
  advance(until: number): void {
    const { chance } = this
    for (; this.nextAt <= until; this.nextAt += chance.between(0, (2 * DAY) / this.plan.perDay)) {
      const at = Math.floor(this.nextAt)
      const isLate = chance.between(0, 1) < LATE_SHARE
      const event = this.make(isLate ? at - Math.floor(chance.between(HOUR, 23 * HOUR)) : at)
      const copies = copiesOf(chance)
      const isScattered = copies === 1 && chance.between(0, 1) < SCATTERED_SHARE
      const relays = isScattered ? [chance.pick(this.active)] : this.drawActive(copies)
      this.publish(event, relays)
      if (!PRIVATE_KINDS.includes(event.kind)) {
        const isFollowed = relays.some((relay) => relay.isFollowed)
        this.published.push({ id: event.id, createdAt: event.created_at, atMs: instant(), isLate, isFollowed })
      }
      if (chance.between(0, 1) < JUNK_SHARE) this.publishJunk(at)
    }
  }

  books(): Books[] {
    return this.relays.map(({ books }) => books)
  }

  publications(): Publication[] {
    return this.published
  }

  private publish(event: NostrEvent, relays: SimulatedRelay[]): void {
    const bytes = Buffer.byteLength(JSON.stringify(event))
    for (const relay of relays) relay.publish(event, bytes)
  }

  /** Some of it is dated years ahead, and some is forged. */
  private publishJunk(at: number): void {
    const roll = this.chance.between(0, 1)
    const event = finish(junkAt(roll < 0.05 ? at + 1000 * DAY : at, `new ${this.made}`), roll < 0.95)
    this.publish(
      event,
      this.relays.filter(({ shape }) => shape.role === 'junk'),
    )
  }

  private make(created_at: number): NostrEvent {
    const event = signedWhenSent({ ...this.mix.draft(this.made++, 0), created_at })
    if (event.kind === 1) this.mix.note(event.id, event.pubkey)
    return event
  }

  private writeHistory(): void {
    const { start, history } = this.plan
    const holders = this.relays.filter(({ shape }) => shape.role !== 'empty' && shape.role !== 'junk')
    const draw = drawByWeight(holders, this.chance)
    for (let left = history.events; left > 0; left--) {
      const event = this.make(start - Math.ceil((left / history.events) * history.days * DAY))
      for (const { server } of draw(copiesOf(this.chance))) server.store.add(event)
    }
    // So that the smallest have newest events too.
    for (const { server } of holders) server.store.add(this.make(start - Math.ceil(this.chance.between(0, 6 * HOUR))))
  }

  private depthOf(role: string, name: string): Depth | undefined {
    const { start: until, history } = this.plan
    const every = (share: number): number => Math.ceil((history.days * DAY) / (history.events * share))
    if (role === 'junk') return { until, every: every(JUNK_SHARE), make: (at) => signedWhenSent(junkAt(at, `${at}`)) }
    if (role !== 'bottomless') return undefined
    const make = (created_at: number): NostrEvent =>
      signedWhenSent({ author: `${name} ${created_at % 97}`, created_at, kind: 1, tags: [], content: name.repeat(12) })
    return { until, every: every(DEPTH_SHARE), make }
  }
}
