import { z } from 'zod'
import { namesOf, type ZapRecipient } from '../nostr/zap.js'
import type { Dialer } from './dialer.js'
import { DialFailure } from './failure.js'
import { httpGet } from './http.js'

const payEndpointSchema = z.object({
  allowsNostr: z.literal(true),
  nostrPubkey: z.string().regex(/^[0-9a-f]{64}$/i),
  callback: z.url().optional().catch(undefined),
  metadata: z.string().optional().catch(undefined),
})

/** Asks the server of the operator's Lightning address which key signs its zap receipts. Throws if it cannot tell. */
export async function lookUpZapProvider(
  dialer: Dialer,
  address: string,
  signal: AbortSignal,
): Promise<Omit<ZapRecipient, 'pubkey'>> {
  const [name, host = ''] = address.split('@')
  const isPlain = /(?:\.onion|^localhost|^127\.[\d.]+)(?::\d+)?$/.test(host)
  const url = `${isPlain ? 'http' : 'https'}://${host}/.well-known/lnurlp/${name}`
  const read = async (): Promise<z.infer<typeof payEndpointSchema>> => {
    const options = { trusted: true, accept: 'application/json', maxBytes: 2 ** 18, timeoutMs: 15_000, signal }
    const body = await httpGet(dialer, url, options)
    if (body instanceof DialFailure) throw body
    const endpoint = payEndpointSchema.safeParse(JSON.parse(body.toString()))
    if (!endpoint.success) throw new Error(`${address} does not take zaps`)
    return endpoint.data
  }
  const { nostrPubkey, callback, metadata } = await read()
  // coinos makes up a callback for each payer, which only a second look can show.
  const isMadeUp = callback !== undefined && (await read()).callback !== callback
  return {
    provider: nostrPubkey.toLowerCase(),
    names: namesOf(address, callback ? [url, callback] : [url]),
    callbackOrigin: isMadeUp ? new URL(callback).origin : undefined,
    metadata,
  }
}
