import { codeOf, messageOf } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'

export type FailureKind =
  /** The guard or `network.deny_hosts` forbids it. */
  | 'blocked'
  /** The overlay's proxy is off or down. */
  | 'proxy'
  /** Our own fault: no file descriptors, no network, no name server. */
  | 'local'
  /** We have no way to these addresses, as on a machine without IPv6. Others may be within reach. */
  | 'route'
  /** It looked like the other side's fault, but nothing else answers either. Only the monitor tests for that. */
  | 'uplink'
  /** The caller's signal aborted, other than by a time-out. */
  | 'cancelled'
  /** The name has no address, or its name servers keep failing. */
  | 'dns'
  /** Our name server gave no answer on this name, which may be the fault of either side. */
  | 'lookup'
  /** No connection came about: refused, unreachable or timed out. */
  | 'connect'
  | 'tls'
  /** An unwanted HTTP status: see `status` and `retryAfter`. */
  | 'http'
  /** Connected, but no answer came in time. */
  | 'silent'
  /** Connected, but what followed was nonsense or too much. */
  | 'protocol'

/** Why a URL could not be reached or read. It is returned, not thrown; the message is safe to show and to store. */
export class DialFailure extends Error {
  override name = 'DialFailure'
  readonly status?: number
  /** Seconds that the server asked us to wait. */
  readonly retryAfter?: number

  constructor(
    readonly kind: FailureKind,
    message: string,
    http?: { status: number; retryAfter?: number },
  ) {
    super(plainText(message))
    this.status = http?.status
    this.retryAfter = http?.retryAfter
  }

  /** True when the failure says nothing about the other side. */
  get isOurs(): boolean {
    return ['blocked', 'proxy', 'local', 'route', 'uplink', 'cancelled'].includes(this.kind)
  }

  get isTimeout(): boolean {
    return this.message.startsWith('timed out')
  }

  /** True for an HTTP status that is about the URL, and not about how the server is doing just now. */
  get isDefinite(): boolean {
    return this.status !== undefined && this.status < 500 && ![408, 425, 429].includes(this.status)
  }
}

const OUT_OF_FILES = 'this process is out of file descriptors; raise `ulimit -n`'
const NO_ROUTE = 'this machine has no route to that address'
const LOCAL_FAULTS: Record<string, string> = {
  EMFILE: OUT_OF_FILES,
  ENFILE: OUT_OF_FILES,
  ENOBUFS: 'this machine is out of network buffers',
  ENOMEM: 'this machine is out of memory',
  EADDRINUSE: 'this machine is out of local ports',
  ENETDOWN: 'the network of this machine is down',
}
const ROUTE_FAULTS: Record<string, string> = {
  ENETUNREACH: NO_ROUTE,
  EADDRNOTAVAIL: NO_ROUTE,
  EAFNOSUPPORT: NO_ROUTE,
  EPERM: 'a firewall on this machine forbids the connection',
  EACCES: 'a firewall on this machine forbids the connection',
}
const REMOTE_FAULTS: Record<string, string> = {
  ECONNREFUSED: 'connection refused: nothing listens on that port',
  ECONNRESET: 'the server dropped the connection',
  EPIPE: 'the server dropped the connection',
  EHOSTUNREACH: 'the host is unreachable',
  ETIMEDOUT: 'the connection timed out',
  ERR_SSL_WRONG_VERSION_NUMBER: 'the server does not speak TLS on that port; try ws://',
  ERR_SSL_PACKET_LENGTH_TOO_LONG: 'the server does not speak TLS on that port; try ws://',
}
const WAITING_FOR = {
  lookup: 'for the name server',
  connect: 'connecting',
  proxy: 'connecting to the proxy',
  tls: 'in the TLS handshake',
  protocol: 'waiting for the server to answer',
}

/** Classifies whatever was thrown during `stage`. */
export function failureOf(error: unknown, stage: keyof typeof WAITING_FOR, signal: AbortSignal): DialFailure {
  if (error instanceof DialFailure) return error
  if (signal.aborted) {
    const isTimeout = (signal.reason as Error | undefined)?.name === 'TimeoutError'
    return isTimeout
      ? new DialFailure(stage === 'protocol' ? 'silent' : stage, `timed out ${WAITING_FOR[stage]}`)
      : new DialFailure('cancelled', 'cancelled')
  }
  const code = codeOf(error) ?? ''
  const local = LOCAL_FAULTS[code]
  if (local) return new DialFailure('local', local)
  const route = ROUTE_FAULTS[code]
  if (route) return new DialFailure('route', route)
  // OpenSSL's `reason` is the readable part of a long message.
  return new DialFailure(stage, REMOTE_FAULTS[code] ?? (error as { reason?: string }).reason ?? messageOf(error))
}

const MAX_RETRY_AFTER = 86_400

export function httpFailure(status: number, retryAfterHeader: string | undefined, detail: string): DialFailure {
  const header = retryAfterHeader?.trim() ?? ''
  const seconds = /^\d+$/.test(header) ? Number(header) : Math.ceil((Date.parse(header) - Date.now()) / 1000)
  const retryAfter = Number.isNaN(seconds) ? undefined : Math.min(Math.max(seconds, 0), MAX_RETRY_AFTER)
  return new DialFailure('http', `HTTP ${status}: ${detail}`, { status, retryAfter })
}
