import type { TLSSocket } from 'node:tls'
import { plainText } from '../../runtime/text.js'
import type { Check } from '../../shapes/check.js'

// What checks and audits both learn from a relay's web server.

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
