import type { IncomingHttpHeaders } from 'node:http'
import type { DialFailure } from '../../../net/failure.js'
import { isHex } from '../../../nostr/event.js'
import type { Nip11 } from '../../../nostr/nip11.js'
import { utcDay } from '../../../runtime/wording.js'
import type { Check } from '../../../shapes/check.js'
import { type Finding, fail, pass, unknown, warn } from './findings.js'

export const ORIGIN = 'https://client.example'
const FOR_DOCUMENT = 'for the document, by GET with "Accept: application/nostr+json"'
const shown = (value: unknown): string => JSON.stringify(value).slice(0, 80)

/** The fields of `limitation`, whatever stands there. */
export const limitationOf = (document: Nip11 | null): Record<string, unknown> => ({
  ...(document?.limitation as object),
})

/** What clients that read a document by its types stumble over. */
function flawsOf(document: Nip11): [came: string, change: string][] {
  const { supported_nips: nips = [], pubkey, limitation } = document
  const flaws: [string, string][] = []
  // A NIP such as 7D can only be a string.
  const isNip = (nip: unknown): boolean => Number.isInteger(nip) || /^(?:\d[A-F]|[A-F][\dA-F])$/.test(String(nip))
  if (!Array.isArray(nips) || !nips.every(isNip)) {
    flaws.push([`supported_nips is ${shown(nips)}`, 'Make it a list of integers, such as [1, 11]'])
  }
  if (typeof pubkey === 'string' && pubkey.startsWith('npub1')) flaws.push(['pubkey is an npub', 'Give it in hex'])
  if (limitation && (typeof limitation !== 'object' || Array.isArray(limitation))) {
    return [...flaws, [`limitation is ${shown(limitation)}`, 'Make it an object']]
  }
  for (const [name, value] of Object.entries(limitationOf(document))) {
    if (typeof value === 'string' && /^(?:max|min)_|_required$/.test(name)) {
      flaws.push([`limitation.${name.slice(0, 40)} is the string ${shown(value)}`, 'Write it without quotes'])
    }
  }
  return flaws
}

/** `document` is why there is none, if it is a string. */
export function judgeDocument(document: Nip11 | string): Finding {
  if (typeof document === 'string') {
    return warn(FOR_DOCUMENT, document, "Serve a JSON object at the relay's URL, and let any proxy pass Accept on")
  }
  const flaws = flawsOf(document).slice(0, 3)
  if (flaws.length > 0) {
    return warn(FOR_DOCUMENT, flaws.map(([came]) => came).join(', and '), flaws.map(([, change]) => change).join('. '))
  }
  return pass(`The document is well-formed${isHex(document.pubkey) ? '' : ", but names no operator's key in pubkey"}.`)
}

/** NIP-11 names three headers, but this is the one without which a browser withholds the document. */
export function judgeCors(headers: IncomingHttpHeaders): Finding {
  const allowed = headers['access-control-allow-origin']
  if (allowed === '*' || allowed === ORIGIN) return pass('Web clients may read the document.')
  return fail(
    `for the document with "Origin: ${ORIGIN}"`,
    `Access-Control-Allow-Origin was ${allowed === undefined ? 'missing' : shown(allowed)}, so web clients cannot read it`,
    'Send "Access-Control-Allow-Origin: *" once, with Access-Control-Allow-Headers and Access-Control-Allow-Methods',
  )
}

/** What came of one dial. */
export interface Dial {
  failure?: DialFailure
  tls: Check['tls']
  isPublic: boolean
}

/** As against a handshake that timed out or was cut off. */
const isBadTls = ({ failure, tls }: Dial): boolean =>
  failure?.kind === 'tls' && (tls?.valid === false || /does not speak TLS/.test(failure.message))

export function judgeTls(url: string, dial: Dial): Finding {
  const { tls, failure, isPublic } = dial
  if (url.startsWith('ws:')) {
    if (!isPublic) return unknown('It has no TLS, and may need none on its network.')
    return warn('over ws://', 'it has no TLS, so pages served over HTTPS cannot connect', 'Serve it as wss://')
  }
  if (tls?.valid) return pass(`The certificate is valid${tls.expiresAt ? ` until ${utcDay(tls.expiresAt)}` : ''}.`)
  if (!failure || !isBadTls(dial)) return unknown('No TLS handshake came about.')
  return fail(
    'for a TLS handshake',
    failure.message,
    'Install a current certificate for this name, with its whole chain',
  )
}

/** A server that is failing or slow may be well in a minute, and one that turns us away may let others in. */
export function judgeOpen(dial: Dial): Finding {
  const { failure } = dial
  if (!failure) return pass('A WebSocket opened.')
  const { kind, message, status = 0, isDefinite } = failure
  const isNoRelay = isDefinite && ![401, 402, 403].includes(status)
  if (!isNoRelay && !isBadTls(dial) && kind !== 'dns' && !message.startsWith('connection refused')) {
    return unknown(`It could not be opened: ${message}.`)
  }
  return fail('to open a WebSocket', message, 'See that the relay runs, and that any proxy passes upgrades on')
}
