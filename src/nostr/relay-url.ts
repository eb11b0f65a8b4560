export const NETWORKS = ['clearnet', 'tor', 'i2p', 'loki'] as const
export type Network = (typeof NETWORKS)[number]

export interface RelayUrl {
  url: string
  network: Network
}

export interface RefusedUrl {
  /** For counting. */
  refused: 'malformed' | 'too-long' | 'non-public'
  /** For a person. It never quotes the input. */
  reason: string
}

const MAX_URL_BYTES = 512
const OVERLAYS = new Map<string, Network>([
  ['onion', 'tor'],
  ['i2p', 'i2p'],
  ['loki', 'loki'],
])
const PADDING = /^[\s\p{Cf}]+|[\s\p{Cf}]+$/gu
const HOST_NAME = /^(?:[a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z0-9_][a-z0-9_-]{0,62}$/
const LOCAL_NAME = /^[^.]+$|\.(?:local|localhost|localdomain|lan|home|internal|intranet|corp|home\.arpa)$/
const LOOPBACK = /^(?:localhost|127\.[\d.]+|::1)$/
// A second URL, a list, markup or escaped white space: text that was pasted along with the address.
const PASTED_TEXT = /[,;|]|(?:wss?|https?)(?::|%3A)|%(?:[01].|2[02C]|3[CE]|60|7[BDF])/i

/** The host of a URL as a resolver or socket takes it: no brackets, no final dot. */
export function hostOf(url: string | URL): string {
  return (typeof url === 'string' ? new URL(url) : url).hostname.replace(/^\[|\]$|\.$/g, '')
}

/** Relays at different paths of one server go down together. */
export const isSameServer = (a: string, b: string): boolean => new URL(a).host === new URL(b).host

/** The first of each server's. */
export const onePerServer = (urls: string[]): string[] =>
  urls.filter((url, place) => urls.findIndex((other) => isSameServer(other, url)) === place)

export function networkOf(url: string | URL): Network {
  const host = hostOf(url)
  return OVERLAYS.get(host.slice(host.lastIndexOf('.') + 1)) ?? 'clearnet'
}

/** With a final slash on its path if it has none, and without if it has one. */
export function withOtherSlash(url: string): string {
  return url.replace(/^([^?#]*?)(\/?)(?=[?#]|$)/, (_, path: string, slash: string) => (slash ? path : `${path}/`))
}

const malformed = (reason: string): RefusedUrl => ({ refused: 'malformed', reason })

function normalizePath(path: string): string {
  return path
    .replace(/%[0-9a-f]{2}/gi, (escaped) => {
      const character = String.fromCharCode(Number.parseInt(escaped.slice(1), 16))
      return /[\w~-]/.test(character) ? character : escaped.toUpperCase()
    })
    .replace(/\/+/g, '/')
    .replace(/(.)\/$/, '$1')
}

/**
 * The one spelling under which a relay is stored and published. `typed` input comes from a person, who may leave out
 * the scheme, paste an https address or name a machine nearby; `harvested` input comes from events and lists, where
 * those are noise. Whether an IP address may be dialled is for the dialer to say.
 */
export function normalizeRelayUrl(input: string, origin: 'typed' | 'harvested'): RelayUrl | RefusedUrl {
  const tooLong: RefusedUrl = { refused: 'too-long', reason: `it is longer than ${MAX_URL_BYTES} bytes` }
  if (input.length > 2 * MAX_URL_BYTES) return tooLong
  const text = input.replace(PADDING, '')
  if (text === '') return malformed('it is empty')
  if (new TextEncoder().encode(text).length > MAX_URL_BYTES) return tooLong
  if (/[\s\p{Cc}\p{Cs}\\]/u.test(text)) return malformed('it has a space, backslash or control character in it')

  const scheme = /^([a-z][a-z0-9+.-]*):\/\//i.exec(text)?.[1]?.toLowerCase()
  if (!(origin === 'typed' ? /^(?:wss?|https?|)$/ : /^wss?$/).test(scheme ?? '')) {
    return malformed('it must start with wss:// or ws://')
  }
  const rest = scheme ? text.slice(scheme.length + 3) : text
  const noHost = malformed('it has no valid host name and port, as in wss://relay.example.com')
  if (rest.startsWith('/') || !URL.canParse(`ws://${rest}`)) return noHost

  const guess = new URL(`ws://${rest}`)
  const host = hostOf(guess)
  const network = networkOf(guess)
  const isIpv6 = host.includes(':')
  if (!isIpv6 && (host.length > 253 || !HOST_NAME.test(host) || /^(?:wss?|https?)$/.test(host))) return noHost
  if (guess.username || guess.password) return malformed('it must not hold a user name or password')
  if (!isIpv6 && origin === 'harvested' && LOCAL_NAME.test(host)) {
    return { refused: 'non-public', reason: 'its host name only means something on a local network' }
  }
  if (!scheme && !/[.:]/.test(rest.split(/[/?#]/)[0] ?? '') && host !== 'localhost') return noHost

  // Overlays encrypt by themselves, and hardly any relay there or on this machine has a certificate.
  const isSecure = scheme ? /^(?:wss|https)$/.test(scheme) : network === 'clearnet' && !LOOPBACK.test(host)
  const { protocol, port, pathname } = new URL(`${isSecure ? 'wss' : 'ws'}://${rest}`)
  const path = normalizePath(pathname)
  if (PASTED_TEXT.test(path) || /%(?![0-9A-F]{2})/.test(pathname.toUpperCase())) {
    return malformed('its path holds other text or a second URL')
  }
  if (port === '0') return noHost

  // The query goes: `?broadcast=true` and the like switch on side effects, and name no other relay.
  const url = `${protocol}//${isIpv6 ? `[${host}]` : host}${port && `:${port}`}${path}`
  if (!URL.canParse(url) || new URL(url).href !== url) return noHost
  return url.length > MAX_URL_BYTES ? tooLong : { url, network }
}
