import type { TLSSocket } from 'node:tls'
import type { Dialer } from '../../net/dialer.js'
import { DialFailure } from '../../net/failure.js'
import { type GetOptions, httpGet } from '../../net/http.js'
import { type Nip11, parseNip11 } from '../../nostr/nip11.js'
import { plainText } from '../../runtime/text.js'
import type { Check } from '../../shapes/check.js'

// What checks and audits both learn from a relay's web server.

const MAX_NIP11_BYTES = 256 * 1024

export function describeCertificate(socket: TLSSocket): Check['tls'] {
  const { valid_to, issuer } = socket.getPeerCertificate()
  const expiresAt = Math.floor(Date.parse(valid_to) / 1000)
  const name = issuer?.O ?? issuer?.CN
  return {
    valid: socket.authorized,
    expiresAt: Number.isNaN(expiresAt) ? null : expiresAt,
    issuer: name ? plainText(String(name), 100) : null,
    protocol: socket.getProtocol(),
  }
}

/** The NIP-11 document, or why the request failed, or why its reply is none. */
export async function fetchDocument(
  dialer: Dialer,
  url: string,
  options: Omit<GetOptions, 'accept' | 'maxBytes'>,
): Promise<Nip11 | DialFailure | string> {
  const asking = { ...options, accept: 'application/nostr+json', maxBytes: MAX_NIP11_BYTES }
  const body = await httpGet(dialer, url.replace(/^ws/, 'http'), asking)
  return body instanceof DialFailure ? body : parseNip11(body)
}
