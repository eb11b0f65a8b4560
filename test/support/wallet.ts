import { hash, randomBytes, randomUUID } from 'node:crypto'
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

export interface WalletOptions {
  /** With `nip04` its info event names no cipher. */
  cipher?: 'nip04' | 'nip44'
  /** It has no info event, and refuses NIP-04 in NIP-44, as Alby Hub refuses a cipher. */
  hasNoInfo?: boolean
  notifies?: boolean
  /** `restricted`: it has `list_transactions`, but not for this client. */
  lists?: boolean | 'restricted'
  /** Beyond it, `RATE_LIMITED`, as coinos. */
  callsAMinute?: number
  /** It counts in whole sats: LNbits rounds down, and coinos to the nearest. */
  round?(sats: number): number
  /** No `state`; `settled_at` is `created_at`, on a failed invoice too; an unknown one is an `INTERNAL` error. */
  likeLnbits?: boolean
  /** Named in its URL ahead of its own relay. */
  otherRelay?: string
  /** Its Lightning address has a new callback for each payer, as coinos. */
  makesUpCallbacks?: boolean
}

/** A NIP-47 wallet on a relay of its own, which also serves its Lightning address. */
export async function startWallet(options: WalletOptions = {}) {
  const { cipher = 'nip44', round = (sats) => sats } = options
  const [key, client, zapper] = [makeKey(), makeKey(), makeKey()]
  const now = () => Math.floor(Date.now() / 1000)
  const invoices = new Map()
  const calls = []
  const callback = () => `http://127.0.0.1:${relay.port}/pay/${options.makesUpCallbacks ? randomUUID() : 'bot'}`
  const info = {
    kind: 13194,
    content: `make_invoice lookup_invoice${options.lists ? ' list_transactions' : ''}`,
    tags: cipher === 'nip44' ? [['encryption', 'nip44_v2 nip04']] : [],
  }
  const relay = await startRelay({
    events: options.hasNoInfo ? [] : [makeEvent(info, key)],
    onRequest: (request, response) =>
      request.url === '/.well-known/lnurlp/bot' &&
      response.end(JSON.stringify({ allowsNostr: true, nostrPubkey: zapper.pubkey, callback: callback() }))
        .writableEnded,
  })
  const refusal = (code: string, message = '') => ({ result: null, error: { code, message } })
  const shown = ({ state, ...invoice }) =>
    options.likeLnbits
      ? { ...invoice, settled_at: state === 'pending' ? null : invoice.created_at }
      : { ...invoice, state, settled_at: state === 'settled' ? now() : null }
  const methods = {
    make_invoice({ amount, expiry = 600 }) {
      const millisats = Math.round(round(amount / 1000) * 1000)
      if (millisats === 0) return refusal('INTERNAL', 'Amountless invoices not supported')
      const { bolt11, paymentHash, preimage } = makeInvoice(millisats)
      const times = { created_at: now(), expires_at: now() + expiry }
      const invoice = {
        type: 'incoming',
        state: 'pending',
        invoice: bolt11,
        payment_hash: paymentHash,
        amount,
        preimage,
      }
      invoices.set(paymentHash, { ...invoice, ...times })
      return { result: shown(invoices.get(paymentHash)), error: null }
    },
    lookup_invoice({ payment_hash }) {
      if (invoices.has(payment_hash)) return { result: shown(invoices.get(payment_hash)) }
      return options.likeLnbits ? refusal('INTERNAL', 'Payment not found') : refusal('NOT_FOUND')
    },
    list_transactions({ from = 0, until = now(), offset = 0, limit = 10 }) {
      if (options.lists !== true) return refusal('RESTRICTED')
      const paid = [...invoices.values()].filter(
        ({ state, created_at: at }) => state === 'settled' && at > from && at <= until,
      )
      return {
        result: {
          transactions: paid
            .reverse()
            .slice(offset, offset + limit)
            .map(shown),
        },
      }
    },
  }
  const send = (kind: number, used, body: object, tags: string[][] = []) => {
    const content = encrypt(used, key, client.pubkey, JSON.stringify(body))
    socket.send('EVENT', makeEvent({ kind, tags: [['p', client.pubkey], ...tags], content }, key))
  }
  const socket = await openSocket(relay.url, ([type, , event]) => {
    if (type !== 'EVENT' || event.pubkey !== client.pubkey) return
    const used = tag(event, 'encryption') ? 'nip44' : 'nip04'
    const reply = (body: object, as = used) => send(23195, as, body, [['e', event.id]])
    if (options.hasNoInfo && used === 'nip04') return reply(refusal('UNSUPPORTED_ENCRYPTION'), 'nip44')
    const { method, params } = JSON.parse(decrypt(used, key, event.pubkey, event.content))
    const taken = calls.filter(({ at, isLimited }) => at > Date.now() - 60_000 && !isLimited).length
    const isLimited = taken >= options.callsAMinute
    calls.push({ method, params, cipher: used, at: Date.now(), isLimited })
    reply({ result_type: method, ...(isLimited ? refusal('RATE_LIMITED') : methods[method](params)) })
  })
  socket.send('REQ', 'requests', { kinds: [23194], '#p': [key.pubkey] })
  const query = new URLSearchParams([
    ...[options.otherRelay ?? [], relay.url].flat().map((url) => ['relay', url]),
    ['secret', Buffer.from(client.secret).toString('hex')],
    ['lud16', `bot@127.0.0.1:${relay.port}`],
  ])
  const find = (bolt11: string) => [...invoices.values()].find(({ invoice }) => invoice === bolt11)
  return {
    url: `nostr+walletconnect://${key.pubkey}?${query}`,
    zapper,
    calls,
    callback,
    /** An invoice that took no call to make. */
    issue: (amount: number) => methods.make_invoice({ amount }).result,
    pay(bolt11: string) {
      const notification = shown(Object.assign(find(bolt11), { state: 'settled' }))
      const kind = cipher === 'nip44' ? 23197 : 23196
      if (options.notifies) send(kind, cipher, { notification_type: 'payment_received', notification })
    },
    fail: (bolt11: string, changes = {}) => Object.assign(find(bolt11), { state: 'failed', ...changes }),
    stop: () => relay.stop(),
  }
}
