import { hash, randomBytes } from 'node:crypto'
import { bech32 } from '@scure/base'
import { decrypt, encrypt, openSocket, tag } from './customer.js'
import { makeEvent, makeKey } from './events.js'
import { startRelay } from './relay.js'

/** A BOLT 11 invoice with a blank node signature, which only a paying node would check. */
export function makeInvoice(millisats: number, description?: string, preimage = randomBytes(32)) {
  const field = (code, bytes) => [code, 1, 20, ...bech32.toWords(bytes)]
  const paymentHash = hash('sha256', preimage, 'buffer')
  const described = description === undefined ? [] : field(23, hash('sha256', description, 'buffer'))
  const words = [...Array(7).fill(1), ...field(1, paymentHash), ...described, ...Array(104).fill(0)]
  const bolt11 = bech32.encode(`lnbcrt${millisats * 10}p`, words, false)
  return { bolt11, paymentHash: paymentHash.toString('hex'), preimage: preimage.toString('hex') }
}

/** A NIP-57 receipt as `server` would publish it. `request` and `receipt` replace tags of the same name. */
export function makeZapReceipt({
  server,
  recipient,
  target,
  millisats,
  request = {},
  receipt = {},
  preimage = undefined,
}) {
  const zapTags = Object.entries({ p: recipient, e: target, amount: String(millisats), ...request })
  const description = JSON.stringify(makeEvent({ kind: 9734, tags: zapTags }, makeKey()))
  const invoice = makeInvoice(millisats, description, preimage)
  const tags = { p: recipient, e: target, bolt11: invoice.bolt11, description, preimage: invoice.preimage, ...receipt }
  return makeEvent({ kind: 9735, tags: Object.entries(tags), content: '' }, server)
}

/** A NIP-47 wallet on a relay of its own, which also serves its Lightning address. */
export async function startWallet({ cipher = 'nip44' } = {}) {
  const [key, client, zapper] = [makeKey(), makeKey(), makeKey()]
  const invoices = new Map()
  const calls = []
  const relay = await startRelay({
    events: [makeEvent({ kind: 13194, tags: cipher === 'nip44' ? [['encryption', 'nip44_v2 nip04']] : [] }, key)],
    onRequest: (request, response) =>
      request.url === '/.well-known/lnurlp/bot' &&
      response.end(JSON.stringify({ allowsNostr: true, nostrPubkey: zapper.pubkey })).writableEnded,
  })
  const methods = {
    make_invoice({ amount }) {
      const { bolt11, paymentHash, preimage } = makeInvoice(amount)
      invoices.set(paymentHash, { type: 'incoming', invoice: bolt11, payment_hash: paymentHash, amount, preimage })
      return invoices.get(paymentHash)
    },
    lookup_invoice: ({ payment_hash }) => invoices.get(payment_hash),
  }
  const socket = await openSocket(relay.url, ([type, , event]) => {
    if (type !== 'EVENT' || event.pubkey !== client.pubkey) return
    const used = tag(event, 'encryption') ? 'nip44' : 'nip04'
    const { method, params } = JSON.parse(decrypt(used, key, event.pubkey, event.content))
    calls.push({ method, params, cipher: used })
    const result = methods[method](params)
    const body = JSON.stringify({ result_type: method, ...(result ? { result } : { error: { code: 'NOT_FOUND' } }) })
    const tags = Object.entries({ p: event.pubkey, e: event.id })
    socket.send('EVENT', makeEvent({ kind: 23195, tags, content: encrypt(used, key, event.pubkey, body) }, key))
  })
  socket.send('REQ', 'requests', { kinds: [23194], '#p': [key.pubkey] })
  const query = new URLSearchParams({
    relay: relay.url,
    secret: Buffer.from(client.secret).toString('hex'),
    lud16: `bot@127.0.0.1:${relay.port}`,
  })
  return {
    url: `nostr+walletconnect://${key.pubkey}?${query}`,
    zapper,
    calls,
    pay(bolt11) {
      const invoice = [...invoices.values()].find(({ invoice }) => invoice === bolt11)
      invoice.settled_at = Math.floor(Date.now() / 1000)
    },
    stop: () => relay.stop(),
  }
}
