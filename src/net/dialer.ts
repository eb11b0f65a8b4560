import { EventEmitter, once } from 'node:events'
import type { ClientRequest } from 'node:http'
import { isIP, isIPv6, type Socket } from 'node:net'
import { connect as connectTls, createSecureContext, type SecureContext, type TLSSocket } from 'node:tls'
import { SocksProxyAgent } from 'socks-proxy-agent'
import type { Config } from '../config/schema.js'
import { hostOf, type Network, networkOf } from '../nostr/relay-url.js'
import { VERSION } from '../runtime/package.js'
import { messageOf } from '../runtime/problem.js'
import { abortable, withSignal } from '../runtime/signals.js'
import { addressGuard, isDeniedHost } from './address-guard.js'
import { DialFailure, failureOf } from './failure.js'
import { Resolver } from './resolver.js'
import { connectTcp, type TcpConnection } from './tcp.js'
import { isUnlisted } from './unlisted.js'

const VET_TIMEOUT_MS = 10_000

export interface DialOptions {
  /** True only for an address that the operator wrote in the config or on the command line. */
  trusted: boolean
  /** Ends the attempt. A `TimeoutError` reason counts as the other side's silence, any other as `cancelled`. */
  signal?: AbortSignal
  /** Only addresses of this IP version are dialled. Default both. */
  family?: 4 | 6
  /** Filled in as the dial proceeds, so that it tells how far a failed one came. */
  trace?: DialTrace
}

export interface DialTrace {
  /** Those that the name has and that may be dialled. */
  addresses?: string[]
  /** The one that answered. */
  address?: string
  /** Milliseconds spent waiting for the other side: to connect, for TLS and for a WebSocket upgrade. Not our own work. */
  waitedMs?: number
  /** Given to a second dial of the same host, it spares both sides the certificate work. */
  tlsSession?: Buffer
  /** Called with the finished TLS handshake, also when the certificate is bad. */
  onTls?: (socket: TLSSocket) => void
}

/** Adds the wait for `step` to the trace. */
export async function timed(trace: DialTrace | undefined, step: Promise<unknown>): Promise<void> {
  let startedAt = performance.now()
  // Node builds and sends a TLS hello or a request only on the next tick.
  process.nextTick(() => {
    startedAt = performance.now()
  })
  await step
  if (trace) trace.waitedMs = (trace.waitedMs ?? 0) + performance.now() - startedAt
}

const CERTIFICATE_FAULTS: Record<string, string> = {
  CERT_HAS_EXPIRED: 'has expired',
  CERT_NOT_YET_VALID: 'is not valid yet',
  DEPTH_ZERO_SELF_SIGNED_CERT: 'is self-signed',
  SELF_SIGNED_CERT_IN_CHAIN: 'comes from an unknown authority',
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: 'comes from an unknown authority, or lacks its intermediate certificate',
  ERR_TLS_CERT_ALTNAME_INVALID: 'is for another host name',
}

// It names no address: that would tell a stranger what our internal names resolve to.
const notPublic = (): DialFailure =>
  new DialFailure('blocked', 'the address is not public; the operator can allow it in network.allow_private')

/** The address at which a SOCKS5 proxy answers a greeting. */
async function greetProxy(addresses: string[], port: number, signal: AbortSignal): Promise<string> {
  const { socket, address } = await connectTcp(addresses, port, signal)
  try {
    socket.write(Buffer.from([5, 1, 0]))
    const [[reply]] = await Promise.race([once(socket, 'data', { signal }), once(socket, 'end').then(() => [[]])])
    if (reply !== 5) throw new Error('what listens there is no SOCKS5 proxy')
    return address
  } finally {
    socket.destroy()
  }
}

/** What the config says besides `network`. */
export interface Manners {
  /** How a relay's operator reaches the bot's. */
  contact?: string | null
  /** Such a relay is dialled only where the operator wrote it, so that no job or list comes to name it. */
  isUnlisted?(url: string): boolean
}

export function dialerFor(config: Config): Dialer {
  return new Dialer(config.network, undefined, {
    contact: config.profile.contact,
    isUnlisted: (url) => isUnlisted(config, url),
  })
}

/** The one door to the outside. It judges the addresses that a name resolves to, and connects to those very ones. */
export class Dialer {
  readonly resolver: Resolver
  readonly userAgent: string
  private readonly mayReach: (address: string) => boolean

  /** `tls` replaces the system's certificate authorities. */
  constructor(
    private readonly settings: Config['network'],
    private tls?: SecureContext,
    private readonly manners: Manners = {},
  ) {
    const contact = manners.contact ? `; ${manners.contact}` : ''
    this.userAgent = `Relaysonde/${VERSION} (Nostr relay monitor and archiver; NIP-66${contact})`
    this.resolver = new Resolver(settings.dns_servers)
    this.mayReach = addressGuard(settings.allow_private)
  }

  /** The networks that are switched on. */
  get networks(): Network[] {
    return ['clearnet', ...(['tor', 'i2p', 'loki'] as const).filter((overlay) => this.settings[overlay].enabled)]
  }

  /** Why a URL is blocked, as far as its text shows: no lookup is made. */
  screen(url: string | URL, trusted = false): DialFailure | undefined {
    const host = hostOf(url)
    if (isDeniedHost(host, this.settings.deny_hosts)) {
      return new DialFailure('blocked', "the host's operator asked to be left alone (network.deny_hosts)")
    }
    if (!trusted && this.manners.isUnlisted?.(String(url))) {
      return new DialFailure('blocked', "the bot's operator has ruled that relay out")
    }
    return !trusted && isIP(host) && !this.mayReach(host) ? notPublic() : undefined
  }

  /** Why a stranger's URL would be blocked, after a lookup but with no connection. A dead name is not blocked. */
  async vet(url: string, signal?: AbortSignal): Promise<DialFailure | undefined> {
    const screened = this.screen(url)
    if (screened || networkOf(url) !== 'clearnet') return screened
    return withSignal({ parents: [signal], timeoutMs: VET_TIMEOUT_MS }, (limited) =>
      this.addressesOf(hostOf(url), false, limited).then(
        () => undefined,
        (failure: DialFailure) => (failure.kind === 'blocked' ? failure : undefined),
      ),
    )
  }

  /** An open socket to the host of a ws, wss, http or https URL, with TLS done. Rejects only with a DialFailure. */
  async dial(
    url: URL,
    { trusted, signal, timeoutMs, family, trace = {} }: DialOptions & { signal: AbortSignal; timeoutMs: number },
  ): Promise<Socket> {
    const screened = this.screen(url, trusted)
    if (screened) throw screened
    const host = hostOf(url)
    const network = networkOf(url)
    const isSecure = url.protocol === 'wss:' || url.protocol === 'https:'
    const port = Number(url.port || (isSecure ? 443 : 80))

    let connection: TcpConnection
    if (network === 'clearnet') {
      const addresses = await this.addressesOf(host, trusted, signal)
      trace.addresses = addresses.filter((address) => !family || isIP(address) === family)
      if (trace.addresses.length === 0) throw new DialFailure('dns', `the host has no IPv${family} address`)
      connection = await connectTcp(trace.addresses, port, signal)
      trace.address = connection.address
    } else {
      connection = await this.tunnel(network, { host, port }, signal, timeoutMs)
    }
    trace.waitedMs = performance.now() - connection.startedAt
    return isSecure ? this.secure(connection.socket, host, signal, trace) : connection.socket
  }

  private async addressesOf(host: string, trusted: boolean, signal: AbortSignal): Promise<string[]> {
    const found = await abortable(this.resolver.resolve(host, trusted), signal).catch((error) =>
      Promise.reject(failureOf(error, 'lookup', signal)),
    )
    const allowed = found.filter(
      (address) => (trusted || this.mayReach(address)) && !isDeniedHost(address, this.settings.deny_hosts),
    )
    if (allowed.length === 0) throw notPublic()
    return allowed
  }

  /** The proxy gets the name, so nothing about an overlay address is looked up here. */
  private async tunnel(
    network: Exclude<Network, 'clearnet'>,
    destination: { host: string; port: number },
    signal: AbortSignal,
    timeoutMs: number,
  ): Promise<TcpConnection> {
    const proxy = this.settings[network]
    if (!proxy.enabled) throw new DialFailure('proxy', `the ${network} proxy is off (network.${network}.enabled)`)
    const proxyDown = (failure: DialFailure): DialFailure =>
      failure.kind === 'cancelled' || failure.kind === 'local'
        ? failure
        : new DialFailure('proxy', `the ${network} proxy is down: ${failure.message}`)

    // The agent tells neither which address answers nor whether a silent proxy is one at all, so that is found out first.
    const address = await this.addressesOf(proxy.host, true, signal)
      .then((addresses) => greetProxy(addresses, proxy.port, signal))
      .catch((error) => Promise.reject(proxyDown(failureOf(error, 'proxy', signal))))
    // `socks5h` leaves the lookup to the proxy. The library holds on to the socket until its own time-out has passed.
    const url = `socks5h://${isIPv6(address) ? `[${address}]` : address}:${proxy.port}`
    const agent = new SocksProxyAgent(url, { timeout: timeoutMs + 100 })
    const startedAt = performance.now()
    const handshake = agent.connect(new EventEmitter() as ClientRequest, { ...destination, secureEndpoint: false })
    try {
      const socket = await abortable(handshake, signal)
      return {
        socket: socket
          .setTimeout(0)
          .setNoDelay()
          .on('error', () => {}),
        address,
        startedAt,
      }
    } catch (error) {
      handshake.then(
        (late) => late.destroy(),
        () => {},
      )
      // Only these replies are about the destination. Tor's own codes, 0xF0 and up, have no name in the library.
      const reply = /rejected connection - (HostUnreachable|ConnectionRefused|TTLExpired|Failure|undefined)/.exec(
        messageOf(error),
      )
      if (reply) throw new DialFailure('connect', `the ${network} proxy could not reach the host`)
      throw signal.aborted ? failureOf(error, 'connect', signal) : proxyDown(failureOf(error, 'proxy', signal))
    }
  }

  private async secure(plain: Socket, host: string, signal: AbortSignal, trace: DialTrace): Promise<TLSSocket> {
    this.tls ??= createSecureContext()
    // The certificate is judged below, before a byte is sent, so that a bad one can still be described.
    const socket = connectTls({
      socket: plain,
      host,
      servername: isIP(host) ? undefined : host,
      secureContext: this.tls,
      rejectUnauthorized: false,
      session: trace.tlsSession,
    })
    socket.on('error', () => socket.destroy())
    try {
      await timed(trace, once(socket, 'secureConnect', { signal }))
      trace.onTls?.(socket)
      if (socket.authorized) {
        return socket.once('session', (session) => {
          trace.tlsSession = session
        })
      }
      const fault = String(socket.authorizationError)
      throw new DialFailure('tls', `the TLS certificate ${CERTIFICATE_FAULTS[fault] ?? `is not valid (${fault})`}`)
    } catch (error) {
      socket.destroy()
      plain.destroy()
      throw failureOf(error, 'tls', signal)
    }
  }
}
