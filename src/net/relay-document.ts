import { type Nip11, parseNip11 } from '../nostr/nip11.js'
import type { Dialer } from './dialer.js'
import { DialFailure } from './failure.js'
import { type GetOptions, httpGet } from './http.js'

const MAX_NIP11_BYTES = 256 * 1024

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
