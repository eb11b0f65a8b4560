import NDK, { generateZapRequest, NDKEvent, NDKPrivateKeySigner } from '@nostr-dev-kit/ndk'
import { encodeBytes } from 'nostr-tools/nip19'
import { expect, test } from 'vitest'
import { checkZapReceipt, namesOf } from '../../src/nostr/zap.js'
import { forge, makeEvent, makeKey } from '../support/events.js'
import { makeInvoice, makeZapReceipt } from '../support/wallet.js'

const [server, bot, other] = [makeKey(), makeKey().pubkey, makeKey().pubkey]
const target = makeEvent().id
const [page, callback] = ['https://pay.example.com/.well-known/lnurlp/bot', 'https://api.example.com/bot/callback']
const check = (changes, known = {}) =>
  checkZapReceipt(makeZapReceipt({ server, recipient: bot, target, millisats: 5000, ...changes }), {
    pubkey: bot,
    provider: server.pubkey,
    names: ['lnurl1ours', ...namesOf('Bot@pay.example.com', [page, callback])],
    metadata: '[["text/plain","Pay bot"]]',
    ...known,
  })

test('a true receipt gives its amount and its event', () => {
  expect(check({ request: { lnurl: 'LNURL1OURS' } })).toMatchObject({ millisats: 5000, target })
})

test.each([
  { request: { lnurl: encodeBytes('lnurl', Buffer.from(page)) } },
  { request: { lnurl: 'bot@pay.example.com' } },
  { request: { lnurl: page } },
  { request: { lnurl: `${callback}/?amount=5000` } },
  { receipt: { bolt11: makeInvoice(5000).bolt11, preimage: '' } },
  { receipt: { bolt11: makeInvoice(5000, '[["text/plain","Pay bot"]]').bolt11.toUpperCase(), preimage: '' } },
])('receipt %# is as real clients and servers make them', (changes) => {
  expect(check(changes)).toMatchObject({ millisats: 5000, target })
})

test('a zap that NDK made counts, also where the server makes up a callback for each payer', async () => {
  const ndk = new NDK({
    signer: NDKPrivateKeySigner.generate(),
    enableOutboxModel: false,
    autoConnectUserRelays: false,
  })
  const zapped = new NDKEvent(ndk, makeEvent({ kind: 7000, tags: [['e', target]] }))
  const madeUp = { callbackOrigin: 'https://api.example.com' }
  const outcome = async (url, known = {}) => {
    const description = JSON.stringify(
      (await generateZapRequest(zapped, ndk, { callback: url }, bot, 5000, [])).rawEvent(),
    )
    const { bolt11, preimage } = makeInvoice(5000, description)
    return check({ receipt: { description, bolt11, preimage, e: zapped.id } }, known)
  }
  expect(await outcome(callback)).toMatchObject({ target: zapped.id })
  expect(await outcome('https://api.example.com/1f3a', madeUp)).toMatchObject({ target: zapped.id })
  expect(await outcome('https://api.example.com/eve/callback')).toContain('another Lightning address')
  expect(await outcome('https://eve.example.com/1f3a', madeUp)).toContain('another Lightning address')
})

test.each([
  [{ server: makeKey() }, 'not signed by the server'],
  [{ receipt: { description: '{' } }, 'not a signed zap request'],
  [{ receipt: { description: JSON.stringify(forge(makeEvent({ kind: 9734 }))) } }, 'not a signed zap request'],
  [{ receipt: { description: JSON.stringify(makeEvent()) } }, 'not a signed zap request'],
  [{ request: { e: makeEvent().id } }, 'does not name one event'],
  [{ request: { p: other } }, 'someone else'],
  [{ receipt: { p: other } }, 'someone else'],
  [{ request: { lnurl: 'lnurl1theirs' } }, 'another Lightning address'],
  [{ receipt: { bolt11: 'lnbc1' } }, 'no invoice'],
  [{ receipt: { bolt11: makeInvoice(5000, 'something else').bolt11 } }, 'another zap request'],
  [{ request: { amount: '9000' } }, 'amount differs'],
  [{ receipt: { preimage: '00'.repeat(32) } }, 'preimage'],
])('receipt %# is refused: %s', (changes, reason) => expect(check(changes)).toContain(reason))
