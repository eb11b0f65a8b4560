import { once } from 'node:events'
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http'
import type { AddressInfo, Socket } from 'node:net'
import { getRequestListener } from '@hono/node-server'
import type { Context } from '../../context.js'
import { clientAddress } from '../../net/client-address.js'
import type { Component } from '../../runtime/component.js'
import { codeOf, messageOf, Problem } from '../../runtime/problem.js'
import { LimitMet, type Party } from '../../shares/limit.js'
import type { ApiParts } from './parts.js'
import { errorBody } from './replies.js'
import { createApp } from './routes.js'
import { DOWNLOAD_PATH } from './sharing.js'

export const HTTP_LIMITS = {
  /** The own relay's WebSockets are among them. */
  connections: 4096,
  /** Without a proxy in front, and not from this machine. */
  connectionsPerAddress: 128,
  /** Requests that are waiting, being answered, or whose answer the client has yet to read. */
  openRequests: 256,
  /** Of those, for one client, where an address tells clients apart. */
  openRequestsPerClient: 64,
  headersMs: 10_000,
  /** For the rest of the request and the whole answer. */
  requestMs: 30_000,
  /** In its place for a download of events. One that stalls for `requestMs` is cut all the same. */
  downloadMs: 1_800_000,
}

function listenProblem(error: unknown, host: string, port: number): Problem {
  const causes: Record<string, string> = {
    EADDRINUSE: `port ${port} on ${host} is in use, perhaps by another Relaysonde; stop that, or change http.port`,
    EACCES: `this user may not listen on port ${port}; set http.port to 1024 or more`,
  }
  const fallback = `cannot listen on ${host} (${messageOf(error)}); set http.host to an address of this machine`
  return new Problem('unavailable', causes[codeOf(error) ?? ''] ?? fallback)
}

/**
 * Java's client and `curl --http2` offer an upgrade to HTTP/2 with every request, and Node cannot decline one. So the
 * request is read again without the offer, as the last on its connection.
 */
function withoutUpgrade({ method, url, headers: { upgrade: _, ...headers } }: IncomingMessage): Buffer {
  const lines = Object.entries({ ...headers, connection: 'close' }).map(([name, value]) => `${name}: ${value}\r\n`)
  return Buffer.from(`${method} ${url} HTTP/1.1\r\n${lines.join('')}\r\n`, 'latin1')
}

/** One port for REST, the status page and the bot's own relay. */
export class Api implements Component {
  private readonly answer: ReturnType<typeof getRequestListener>
  /** Every connection, with what ends each of its open requests. */
  private readonly sockets = new Map<Socket, Set<() => void>>()
  private readonly perClient = new Map<Party, number>()
  private readonly perAddress = new Map<string, number>()
  private openRequests = 0
  private server?: Server

  constructor(
    private readonly context: Context,
    private readonly parts: ApiParts,
    private readonly limits: typeof HTTP_LIMITS = HTTP_LIMITS,
  ) {
    this.answer = getRequestListener(createApp(context, parts).fetch, {
      overrideGlobalObjects: false,
      errorHandler: () =>
        Response.json(errorBody('invalid', 'the URL or the Host header is malformed'), { status: 400 }),
    })
  }

  /** Where this machine reaches it, such as `http://127.0.0.1:7760`. Undefined while it is disabled. */
  get url(): string | undefined {
    const bound = this.server?.address() as AddressInfo | null | undefined
    if (!bound) return undefined
    const host = { '0.0.0.0': '127.0.0.1', '::': '::1' }[bound.address] ?? bound.address
    return `http://${bound.family === 'IPv6' ? `[${host}]` : host}:${bound.port}`
  }

  async enable(): Promise<void> {
    const { host, port } = this.context.config.http
    const { headersMs, requestMs, connections } = this.limits
    const server = createServer({
      headersTimeout: headersMs,
      requestTimeout: requestMs,
      connectionsCheckingInterval: headersMs / 10,
    })
    server.maxConnections = connections
    server.timeout = requestMs
    server.on('connection', (socket) => this.admit(socket))
    server.on('request', (request, response) => this.serve(request, response))
    server.on('upgrade', (request, socket, head) => {
      // Node takes its own error listener off a socket that it hands over.
      socket.on('error', () => socket.destroy())
      if (/websocket/i.test(request.headers.upgrade ?? '')) return this.parts.relay.upgrade(request, socket, head)
      socket.unshift(Buffer.concat([withoutUpgrade(request), head]))
      server.emit('connection', socket)
    })
    await once(server.listen(port, host), 'listening').catch((error) =>
      Promise.reject(listenProblem(error, host, port)),
    )
    server.on('error', (err) => this.context.log.warn({ err }, 'could not accept a connection'))
    this.server = server
  }

  async disable(): Promise<void> {
    const { server } = this
    this.server = undefined
    if (!server) return
    const closed = new Promise((resolve) => server.close(resolve))
    for (const socket of this.sockets.keys()) socket.destroy()
    await closed
  }

  private admit(socket: Socket): void {
    if (this.sockets.has(socket)) return
    const address = socket.remoteAddress ?? ''
    const count = (this.perAddress.get(address) ?? 0) + 1
    const isShared = this.context.config.http.public_url !== null || address === socket.localAddress
    if (count > this.limits.connectionsPerAddress && !isShared) return void socket.destroy()
    this.perAddress.set(address, count)
    this.sockets.set(socket, new Set())
    socket.once('close', () => {
      // Pipelined requests that never had their turn get no event of their own.
      for (const end of this.sockets.get(socket) ?? []) end()
      this.sockets.delete(socket)
      const left = (this.perAddress.get(address) ?? 1) - 1
      if (left > 0) this.perAddress.set(address, left)
      else this.perAddress.delete(address)
    })
  }

  private serve(request: IncomingMessage, response: ServerResponse): void {
    const { socket } = request
    const party = clientAddress(request, this.context.config.http.public_url !== null)
    const own = (party && this.perClient.get(party)) || 0
    const isFull = this.openRequests >= this.limits.openRequests || own >= this.limits.openRequestsPerClient
    // A flood must not make a supervisor take the bot for dead.
    if (isFull && request.url !== '/health') {
      const { code, message, retryAfter } = new LimitMet('too many requests are open', 1)
      this.context.shares.noteMet('open-requests')
      response.writeHead(429, { 'Content-Type': 'application/json', 'Retry-After': retryAfter, Connection: 'close' })
      response.end(JSON.stringify(errorBody(code, message)))
      return
    }
    const { requestMs, downloadMs } = this.limits
    const isDownload = request.url?.split('?')[0] === DOWNLOAD_PATH
    const deadline = setTimeout(() => socket.destroy(), isDownload ? downloadMs : requestMs).unref()
    const open = this.sockets.get(socket)
    const end = (): void => {
      clearTimeout(deadline)
      if (open?.delete(end)) this.count(party, -1)
    }
    if (open?.add(end)) this.count(party, 1)
    response.once('close', end)
    void this.answer(request, response)
  }

  private count(party: Party | undefined, change: number): void {
    this.openRequests += change
    if (party === undefined) return
    const own = (this.perClient.get(party) ?? 0) + change
    if (own > 0) this.perClient.set(party, own)
    else this.perClient.delete(party)
  }
}
