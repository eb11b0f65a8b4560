import { once } from 'node:events'
import http, { type IncomingHttpHeaders, type IncomingMessage, type ServerResponse } from 'node:http'
import https from 'node:https'
import type { AddressInfo, Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import type { NostrEvent } from 'nostr-tools/core'
import { type Filter, matchFilters } from 'nostr-tools/filter'
import { type WebSocket, WebSocketServer } from 'ws'
import type { Message, Peer, RelayOptions } from './relay-options.js'
import { ServedPeer, type Shared } from './relay-peer.js'
import { RelayStore } from './relay-store.js'

export type { Fault, Message, Peer, RelayOptions } from './relay-options.js'

/** A relay on loopback that behaves, or misbehaves, as `options` say. */
export async function startRelay(options: RelayOptions = {}): Promise<TestRelay> {
  return new TestRelay(options).start()
}

export class TestRelay implements Shared {
  readonly store = new RelayStore()
  readonly peers = new Set<Peer>()
  /** Every message from every client, in order. */
  readonly received: Message[] = []
  /** Every HTTP request and upgrade. */
  readonly requests: { url: string; upgrade: boolean; headers: IncomingHttpHeaders }[] = []
  /** Connections ever opened, the most at once, and messages refused by the rate limit. */
  readonly stats = { connections: 0, peakConnections: 0, rateLimited: 0, isBanned: false }
  port: number
  private server: http.Server | undefined
  private sockets = new Set<Socket>()
  private reads = 0
  private refusedUpgrades = 0
  private recent: number[] = []
  private refusedInARow = 0

  constructor(readonly options: RelayOptions) {
    this.port = options.port ?? 0
    for (const event of options.events ?? []) this.store.add(event)
  }

  /** With no trailing slash, unless `path` has one. */
  get url() {
    const host = this.options.host ?? '127.0.0.1'
    return `${this.options.tls ? 'wss' : 'ws'}://${host.includes(':') ? `[${host}]` : host}:${this.port}${this.options.path ?? ''}`
  }

  /** After `stop`, starts again on the same port with the same events. */
  async start() {
    const { tls, host = '127.0.0.1', maxMessageBytes, compress = false } = this.options
    const sockets = new WebSocketServer({
      noServer: true,
      maxPayload: maxMessageBytes ?? 2 ** 26,
      autoPong: false,
      perMessageDeflate: compress,
    })
    this.server = (tls ? https.createServer(tls) : http.createServer())
      .on('connection', (socket: Socket) => {
        this.sockets.add(socket)
        socket.on('error', () => {}).on('close', () => this.sockets.delete(socket))
      })
      .on('request', (request, response) => this.answerHttp(request, response))
      .on('upgrade', async (request, socket, head) => {
        if (await this.admit(request, socket))
          sockets.handleUpgrade(request, socket, head, (ws) => this.serve(ws, request))
      })
    await once(this.server.listen(this.port, host), 'listening')
    this.port = (this.server.address() as AddressInfo).port
    return this
  }

  async stop() {
    const { server } = this
    this.server = undefined
    this.dropConnections()
    if (server) await new Promise((resolve) => server.close(resolve))
  }

  /** Changes behaviour while running. */
  set(options: RelayOptions) {
    Object.assign(this.options, options)
    if (options.refuseUpgrade) this.refusedUpgrades = 0
  }

  /** Stores events, unverified, and sends them to live subscribers. */
  add(...events: (NostrEvent | NostrEvent[])[]) {
    for (const event of events.flat()) {
      this.store.add(event)
      this.broadcast(event)
    }
  }

  /** What it holds, newest first. */
  find(filter: Filter = {}) {
    return this.store.find(filter)
  }

  /** Every event that clients sent, in order, also refused and repeated ones. */
  get written(): NostrEvent[] {
    return this.received.filter(([verb]) => verb === 'EVENT').map(([, event]) => event)
  }

  /** The filters of all live subscriptions. */
  get subscriptions(): Filter[] {
    return [...this.peers].flatMap((peer) => [...peer.subscriptions.values()].flat())
  }

  dropConnections() {
    for (const socket of this.sockets) socket.destroy()
    this.peers.clear()
  }

  /** Leaves present connections half-open for good; new ones work. */
  silenceConnections() {
    for (const peer of this.peers) peer.silent = true
  }

  closeSubscriptions(reason = 'error: shutting down idle subscription') {
    for (const peer of this.peers) {
      for (const id of peer.subscriptions.keys()) peer.send(['CLOSED', id, reason])
      peer.subscriptions.clear()
    }
  }

  /** Sends to live subscribers without storing, and says how many there were. */
  broadcast(event: NostrEvent) {
    let heard = 0
    for (const peer of this.peers)
      for (const [id, filters] of peer.subscriptions)
        if (matchFilters(filters, event)) {
          peer.send(['EVENT', id, event])
          heard++
        }
    return heard
  }

  nextRequest() {
    return this.reads++
  }

  overRate([verb]: Message) {
    const limit = this.options.rateLimit
    if (!limit || (limit.of === 'writes' && verb !== 'EVENT')) return false
    this.recent = this.recent.filter((at) => at > Date.now() - limit.perMs)
    const over = this.recent.length >= limit.count
    if (over) this.stats.rateLimited++
    else this.recent.push(Date.now())
    this.refusedInARow = over ? this.refusedInARow + 1 : 0
    this.stats.isBanned ||= this.refusedInARow >= (this.options.banAfter ?? Infinity)
    return over
  }

  private note(request: IncomingMessage, upgrade: boolean) {
    if (this.options.record !== false)
      this.requests.push({ url: request.url ?? '/', upgrade, headers: request.headers })
  }

  private async admit(request: IncomingMessage, socket: Duplex) {
    const { silent, delay, refuseUpgrade, maxConnections = Infinity, needsUserAgent } = this.options
    const refuse = (status: number, retryAfter?: number) => {
      const header = retryAfter === undefined ? '' : `Retry-After: ${retryAfter}\r\n`
      socket.end(`HTTP/1.1 ${status} ${http.STATUS_CODES[status]}\r\n${header}Content-Length: 0\r\n\r\n`)
      return false
    }
    this.note(request, true)
    socket.on('error', () => {})
    if (silent) return false
    if (delay?.open) await sleep(delay.open, undefined, { ref: false })
    if (needsUserAgent && !request.headers['user-agent']) return refuse(403)
    if (request.url !== (this.options.path ?? request.url)) return refuse(404)
    if (refuseUpgrade && this.refusedUpgrades++ < (refuseUpgrade.times ?? Infinity))
      return refuse(refuseUpgrade.status, refuseUpgrade.retryAfter)
    return this.peers.size < maxConnections || refuse(429)
  }

  private serve(socket: WebSocket, request: IncomingMessage) {
    const peer = new ServedPeer(socket, request, this)
    const deaf = () => this.options.silent || peer.silent
    this.peers.add(peer)
    this.stats.connections++
    this.stats.peakConnections = Math.max(this.stats.peakConnections, this.peers.size)
    socket.on('error', () => {}).on('close', () => this.peers.delete(peer))
    socket.on('ping', (data) => deaf() || socket.pong(data))
    let frames = 0
    socket.on('message', (data) => {
      if (deaf() || frames++ < (this.options.dropsFirst ?? 0)) return
      try {
        const message: Message = JSON.parse(String(data))
        if (this.options.record !== false) this.received.push(message)
        if (this.options.intercept?.(message, peer) !== true) peer.handle(message)
      } catch (error) {
        peer.send(['NOTICE', `invalid: ${error}`])
      }
    })
    this.options.onConnect?.(peer)
  }

  private async answerHttp(request: IncomingMessage, response: ServerResponse) {
    const { silent, delay, onRequest, needsUserAgent, nip11 = this.ownDocument(), nip11Type } = this.options
    this.note(request, false)
    if (silent || onRequest?.(request, response) === true) return
    if (delay?.nip11) await sleep(delay.nip11, undefined, { ref: false })
    if (needsUserAgent && !request.headers['user-agent']) response.writeHead(403).end()
    else if (request.headers.accept !== 'application/nostr+json')
      response.writeHead(200, { 'content-type': 'text/html' }).end('<p>Please use a Nostr client.</p>')
    else if (nip11 === null || request.url !== (this.options.path ?? request.url)) response.writeHead(404).end()
    else
      response
        .writeHead(200, { 'content-type': nip11Type ?? 'application/nostr+json' })
        .end(typeof nip11 === 'string' ? nip11 : JSON.stringify(nip11))
  }

  // The cap is left out on purpose: real relays keep it to themselves.
  private ownDocument() {
    const { auth, hints, negentropy, payment, pow, maxSubscriptions } = this.options
    return {
      name: 'Test relay',
      software: 'test-relay',
      supported_nips: [1, 11, ...(auth ? [42] : []), ...(hints ? [67] : []), ...(negentropy ? [77] : [])],
      limitation: {
        auth_required: auth === 'all',
        payment_required: payment ?? false,
        min_pow_difficulty: pow,
        max_subscriptions: maxSubscriptions,
      },
    }
  }
}
