import type { IncomingMessage } from 'node:http'
import ipaddr from 'ipaddr.js'
import { isPublicAddress } from './address-guard.js'

/**
 * Whom a connection counts against. Behind a proxy that is the address which the proxy added last; if it adds none,
 * nobody can be told apart, and the result is undefined.
 */
export function clientAddress(
  { socket, headers }: Pick<IncomingMessage, 'headers'> & { socket: { remoteAddress?: string } },
  hasProxy: boolean,
): string | undefined {
  const peer = socket.remoteAddress ?? ''
  const forwarded =
    String(headers['x-forwarded-for'] ?? headers['x-real-ip'] ?? '')
      .split(',')
      .at(-1)
      ?.trim() ?? ''
  const text = hasProxy || !isPublicAddress(peer) ? forwarded : peer
  if (!ipaddr.isValid(text)) return undefined
  const address = ipaddr.process(text)
  // One subscriber has a whole /64.
  return address instanceof ipaddr.IPv6 ? address.parts.slice(0, 4).join(':') : address.toString()
}
