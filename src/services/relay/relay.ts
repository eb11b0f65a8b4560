import { type IncomingMessage, STATUS_CODES } from 'node:http'
import type { Duplex } from 'node:stream'
import { Counter, Gauge } from 'prom-client'
import { type ServerOptions, type WebSocket, WebSocketServer } from 'ws'
import type { Context } from '../../context.js'
import { clientAddress } from '../../net/client-address.js'
import type { Background } from '../../runtime/background.js'
import type { Component } from '../../runtime/component.js'
import { VERSION } from '../../runtime/package.js'
import { Problem } from '../../runtime/problem.js'
import { finishBy } from '../../runtime/signals.js'
import type { Memory } from '../../shares/memory.js'
import { ArchiveFeed } from './archive-feed.js'
import { Client } from './clients.js'
import { LIMITS } from './limits.js'
import { LiveFeed } from './live-feed.js'
import { Reader } from './reader.js'
import { type Accept, Session, type SessionServices } from './session.js'
import { passOn, SIGNER_MAIL, SIGNER_MAIL_BYTES } from './signer-mail.js'
import { Subscriptions } from './subscriptions.js'
import { Wire } from './wire.js'

const newServer = (perMessageDeflate: ServerOptions['perMessageDeflate']): WebSocketServer =>
  new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: LIMITS.messageBytes,
    perMessageDeflate,
    autoPong: false,
    closeTimeout: 1000,
  } as ServerOptions)

/** The bot's own relay: it takes what `accept` takes, and serves the bot's events and the archive. */
export class OwnRelay implements Component {
  private readonly messages: Counter<'verb'>
  private readonly drops: Counter<'cause'>
  private readonly uncompressed = newServer(false)
  private readonly compressed = newServer({ zlibDeflateOptions: { level: 3, memLevel: 7 } })
  private compressedConnections = 0
  private readonly sessions = new Map<WebSocket, Session>()
  private readonly clients = new Map<string, Client>()
  private readonly unsent: Memory
  private running?: { services: SessionServices; background: Background }

  constructor(
    private readonly context: Context,
    private readonly accept: Accept,
    private readonly seek: SessionServices['seek'] = () => {},
  ) {
    this.unsent = context.shares.memory('unread-output', LIMITS.unsentBytes)
    const registers = [context.metrics]
    this.messages = new Counter({
      name: 'relaysonde_relay_messages_total',
      help: 'Messages from clients of the own relay',
      labelNames: ['verb'],
      registers,
    })
    this.drops = new Counter({
      name: 'relaysonde_relay_dropped_total',
      help: 'Connections that the own relay refused or ended',
      labelNames: ['cause'],
      registers,
    })
    const open: Gauge<'what'> = new Gauge({
      name: 'relaysonde_relay_open',
      help: 'Connections and subscriptions on the own relay',
      labelNames: ['what'],
      collect: () => {
        open.set({ what: 'connections' }, this.sessions.size)
        open.set({ what: 'subscriptions' }, this.running?.services.subscriptions.size ?? 0)
      },
      registers,
    })
  }

  async enable(): Promise<void> {
    const { db, config, shares, supervisor } = this.context
    const background = supervisor.begin('relay')
    const [reader, subscriptions] = [new Reader(db.url, shares), new Subscriptions()]
    const mail = this.context.shares.budget('signer-mail', SIGNER_MAIL_BYTES)
    const services: SessionServices = {
      accept: async (event) => (event.kind === SIGNER_MAIL ? passOn(event, subscriptions, mail) : this.accept(event)),
      publicUrl: config.http.public_url,
      reader,
      search: this.context.search,
      subscriptions,
      archive: new ArchiveFeed(db, reader, subscriptions),
      seek: this.seek,
      requestMemory: shares.memory('filters', LIMITS.requestMemory),
      pageMemory: shares.memory('pages', LIMITS.pageMemory),
      setMemory: shares.memory('sets', LIMITS.setMemory),
      explain: (error) => this.explain(error),
      count: (verb) => this.messages.inc({ verb }),
    }
    this.running = { services, background }
    const { pingMs } = LIMITS
    background.loop({ name: 'pinging clients', everyMs: pingMs, firstAfterMs: pingMs, step: async () => this.check() })
    await services.archive.start(background)
    await new LiveFeed(db, subscriptions).start(background)
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    const { running } = this
    if (!running) return
    this.running = undefined
    const stopped = running.background.stop(deadline)
    for (const [ws, session] of this.sessions) {
      session.close()
      ws.resume()
      ws.close(1001, 'the relay is stopping')
    }
    await finishBy(deadline, Promise.all([stopped, running.services.reader.close()]))
  }

  /** NIP-11, for the relay at this path. */
  document(path = '/'): object {
    const { config, signer, search } = this.context
    return {
      name: config.profile.name,
      description: config.profile.about ?? 'Takes NIP-90 jobs, and serves their results, NIP-66 reports and an archive',
      icon: config.profile.picture ?? undefined,
      pubkey: signer.pubkey,
      self: signer.pubkey,
      contact: config.profile.contact ?? undefined,
      software: 'relaysonde',
      version: VERSION,
      supported_nips: [
        1,
        9,
        11,
        40,
        42,
        45,
        ...(search.isEnabled ? [50] : []),
        62,
        ...(this.givesHints(path) ? [67] : []),
        70,
        77,
        ...(config.rank.enabled ? [85] : []),
        ...(config.admin.allowed_pubkeys.length > 0 ? [86] : []),
      ],
      limitation: {
        max_message_length: LIMITS.messageBytes,
        max_subscriptions: LIMITS.subscriptions,
        max_subid_length: LIMITS.subscriptionIdLength,
        max_limit: LIMITS.page,
        default_limit: LIMITS.defaultPage,
        auth_required: false,
        payment_required: false,
        restricted_writes: true,
      },
    }
  }

  /** For the HTTP server's `upgrade` event. */
  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    const address = clientAddress(request, this.context.config.http.public_url !== null)
    const client = (address && this.clients.get(address)) || new Client(address)
    const services = this.running?.services
    if (!services) this.refuse(socket, 503, 'the relay is not running')
    else if (this.sessions.size >= LIMITS.connections && !this.makeRoomFor(client))
      this.refuse(socket, 503, 'the relay is full')
    else if (client.connections.size >= LIMITS.connectionsPerClient) {
      this.refuse(socket, 429, `${LIMITS.connectionsPerClient} connections at most from one address`)
    } else {
      const server = this.compressedConnections < LIMITS.compressedConnections ? this.compressed : this.uncompressed
      server.handleUpgrade(request, socket, head, (ws) => {
        if (address) this.clients.set(address, client)
        this.serve(ws, request, client, services)
      })
    }
  }

  /** On a full relay, the client with the most connections loses its newest to one that has clearly fewer. */
  private makeRoomFor(asking: Client): boolean {
    let largest = asking
    for (const client of this.clients.values()) if (client.connections.size > largest.connections.size) largest = client
    const newest = [...largest.connections].at(-1)
    if (!newest || largest.connections.size <= asking.connections.size + 1) return false
    this.drops.inc({ cause: 'displaced' })
    largest.connections.delete(newest)
    newest.terminate()
    return true
  }

  /** Some clients discard an EOSE that has a NIP-67 hint, and then wait for another. */
  private givesHints(path = '/'): boolean {
    return this.context.config.relay.eose_hints && !/^\/plain\/?(\?|$)/.test(path)
  }

  private serve(ws: WebSocket, { socket, url }: IncomingMessage, client: Client, services: SessionServices): void {
    const local = (socket.localAddress ?? '').replace(/^::ffff:/, '')
    const hosts = [local.includes(':') ? `[${local}]` : local]
    if (services.publicUrl) hosts.push(new URL(services.publicUrl).hostname)
    const wire = new Wire(ws, socket, this.unsent, client.party, (cause) => this.drops.inc({ cause }))
    const session = new Session(wire, client, { hosts, hints: this.givesHints(url) }, services)
    this.sessions.set(ws, session)
    const compressed = ws.extensions === '' ? 0 : 1
    this.compressedConnections += compressed
    client.connections.add(ws)
    ws.on('message', (frame: Buffer) => ws.readyState === ws.OPEN && session.receive(frame))
    ws.on('ping', () => session.charge(0)).on('pong', () => session.charge(0))
    // `ws` itself closes with the code that says why, such as 1009 for a message that is too large.
    ws.on('error', () => this.drops.inc({ cause: 'bad-frame' }))
    ws.on('close', () => {
      this.sessions.delete(ws)
      this.compressedConnections -= compressed
      client.connections.delete(ws)
      session.close()
    })
  }

  private refuse(socket: Duplex, status: number, reason: string): void {
    this.drops.inc({ cause: String(status) })
    const head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nConnection: close\r\nRetry-After: 10\r\nContent-Type: text/plain`
    socket.on('error', () => socket.destroy())
    socket.end(`${head}\r\nContent-Length: ${reason.length}\r\n\r\n${reason}`, () => socket.destroy())
  }

  private check(): void {
    for (const { wire } of this.sessions.values()) wire.check()
    // Not at once when it leaves: a client must not get a fresh rate by connecting again.
    for (const [address, client] of this.clients) if (client.connections.size === 0) this.clients.delete(address)
  }

  private explain(err: unknown): string {
    if (err instanceof Problem)
      return `${['unavailable', 'not-found'].includes(err.code) ? 'error' : err.code}: ${err.message}`
    this.running?.background.report("serving a client's message", err)
    return 'error: the relay could not do that just now; try again shortly'
  }
}
