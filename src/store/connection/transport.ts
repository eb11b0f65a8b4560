import { once } from 'node:events'
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { isIP, type Socket } from 'node:net'
import { join } from 'node:path'
import { type ConnectionOptions, checkServerIdentity, connect as connectTls, type SecureVersion } from 'node:tls'
import { codeOf, messageOf } from '../../runtime/problem.js'
import type { Host, Target } from './target.js'

/** The code of a failure that lies in the URL or the server's set-up, so that trying again will not help. */
export const UNSUITABLE = 'CONNECTION_UNSUITABLE'
const SSL_REQUEST = Buffer.from('0000000804d2162f', 'hex')

export const failure = (code: string, message: string): Error => Object.assign(new Error(message), { code })

/** One way to reach the database. With `if-offered`, a server that has no TLS is used without. */
export interface Route {
  host: Host
  tls: 'no' | 'if-offered' | 'yes'
}

export const isUnixSocket = ({ address }: Host): boolean => /^[/@]/.test(address)

/** The files are read for each connection, so that renewed ones are used. */
function tlsOptions({ parameters, sslMode, home }: Target, { name }: Host): ConnectionOptions {
  const read = (key: string, usualName: string): Buffer | undefined => {
    const file = parameters[key] ?? join(home, '.postgresql', usualName)
    if (existsSync(file)) return readFileSync(file)
    if (key === 'sslrootcert' && parameters[key] && sslMode.startsWith('verify')) {
      throw failure(UNSUITABLE, `sslrootcert: there is no file ${file}`)
    }
    return undefined
  }
  const ca = parameters.sslrootcert === 'system' ? undefined : read('sslrootcert', 'root.crt')
  const cert = parameters.sslcertmode === 'disable' ? undefined : read('sslcert', 'postgresql.crt')
  const { sslcrldir } = parameters
  const revoked = sslcrldir ? readdirSync(sslcrldir).map((file) => readFileSync(join(sslcrldir, file))) : []
  // Without a root certificate libpq would refuse to verify. Here the public authorities serve, and then the name counts.
  const checksName = sslMode === 'verify-full' || !ca
  return {
    ca,
    cert,
    key: cert && read('sslkey', 'postgresql.key'),
    passphrase: parameters.sslpassword,
    crl: [read('sslcrl', 'root.crl') ?? [], revoked].flat(),
    rejectUnauthorized: ca !== undefined || sslMode.startsWith('verify'),
    checkServerIdentity: (_, certificate) => {
      // libpq also takes an address that is written as the common name.
      const isNamed = certificate.subject?.CN === name && !certificate.subjectaltname?.includes('IP Address')
      return !checksName || (isIP(name) && isNamed) ? undefined : checkServerIdentity(name, certificate)
    },
    servername: isIP(name) || parameters.sslsni === '0' ? undefined : name,
    minVersion: parameters.ssl_min_protocol_version as SecureVersion | undefined,
    maxVersion: parameters.ssl_max_protocol_version as SecureVersion | undefined,
    ALPNProtocols: ['postgresql'],
  }
}

async function isTlsOffered(socket: Socket, signal: AbortSignal): Promise<boolean> {
  socket.write(SSL_REQUEST)
  const [answer] = await once(socket, 'data', { signal })
  // Anything after the one letter would be taken as having come through TLS.
  if (!/^[SN]$/.test(String(answer))) throw failure('CONNECTION_CLOSED', 'it does not answer as PostgreSQL does')
  return String(answer) === 'S'
}

async function encrypt(socket: Socket, target: Target, host: Host, signal: AbortSignal): Promise<Socket> {
  try {
    const secure = connectTls({ socket, ...tlsOptions(target, host) }).on('error', () => socket.destroy())
    await once(secure, 'secureConnect', { signal })
    return secure
  } catch (error) {
    if (/^(?:ECONN|EPIPE|ABORT_ERR)/.test(codeOf(error) ?? '')) throw error
    const isUnknownIssuer = /^(?:UNABLE_TO_(?:GET|VERIFY)|\w*SELF_SIGNED)/.test(codeOf(error) ?? '')
    const advice = isUnknownIssuer ? "; name the authority's certificate with sslrootcert=FILE" : ''
    throw failure(UNSUITABLE, `TLS: ${messageOf(error)}${advice}`)
  }
}

/** Connects `socket` and gives it, or the TLS socket over it, ready for a driver to log in. */
export async function openTransport(socket: Socket, target: Target, { host, tls }: Route): Promise<Socket> {
  const closed = new AbortController()
  const { signal } = closed
  let cause: unknown = failure('CONNECTION_CLOSED', 'the connection was closed')
  socket.once('close', () => closed.abort()).on('error', (error) => (cause = error))
  const timer = setTimeout(() => socket.destroy(failure('CONNECT_TIMEOUT', 'timed out')), target.timeoutMs)
  try {
    const path = join(host.address.replace(/^@/, '\0'), `.s.PGSQL.${host.port}`)
    socket.connect(isUnixSocket(host) ? { path } : { host: host.address, port: host.port })
    await once(socket, 'connect', { signal })
    socket.setNoDelay().setKeepAlive(target.keepAliveMs > 0, target.keepAliveMs)
    if (tls === 'no') return socket
    const isOffered = target.parameters.sslnegotiation === 'direct' || (await isTlsOffered(socket, signal))
    if (isOffered) return await encrypt(socket, target, host, signal)
    if (tls === 'if-offered') return socket
    throw failure(UNSUITABLE, `the server has no TLS, which sslmode=${target.sslMode} needs`)
  } catch (error) {
    socket.destroy()
    // A server that has stopped takes its socket file with it.
    if (codeOf(error) === 'ENOENT') throw failure('ECONNREFUSED', messageOf(error))
    throw codeOf(error) === 'ABORT_ERR' ? cause : error
  } finally {
    clearTimeout(timer)
  }
}
