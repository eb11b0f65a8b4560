import type { Dialer } from '../../net/dialer.js'
import { DialFailure } from '../../net/failure.js'
import { fetchDocument } from '../../net/relay-document.js'
import { claimsOf } from '../../nostr/nip11.js'
import type { Target } from '../../relay-client/client.js'

const TIMEOUT_MS = 10_000

/** The URLs of those that list NIP-40, and so promise to delete an event when it expires. */
export async function honouringExpiry(dialer: Dialer, targets: Target[], signal: AbortSignal): Promise<string[]> {
  const honours = async ({ url, trusted }: Target): Promise<string[]> => {
    const document = await fetchDocument(dialer, url, { trusted, timeoutMs: TIMEOUT_MS, signal })
    const isRead = typeof document !== 'string' && !(document instanceof DialFailure)
    return isRead && claimsOf(document).nips.includes('40') ? [url] : []
  }
  return (await Promise.all(targets.map(honours))).flat()
}
