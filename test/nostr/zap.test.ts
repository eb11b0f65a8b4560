import { expect, test } from 'vitest'
import { checkZapReceipt } from '../../src/nostr/zap.js'
import { forge, makeEvent, makeKey } from '../support/events.js'
import { makeInvoice, makeZapReceipt } from '../support/wallet.js'

const [server, bot, other] = [makeKey(), makeKey().pubkey, makeKey().pubkey]
const target = makeEvent().id
const check = (changes) =>
  checkZapReceipt(makeZapReceipt({ server, recipient: bot, target, millisats: 5000, ...changes }), {
    pubkey: bot,
    provider: server.pubkey,
    lnurl: 'lnurl1ours',
  })

test('a true receipt gives its amount and its event', () => {
  expect(check({ request: { lnurl: 'LNURL1OURS' } })).toMatchObject({ millisats: 5000, target })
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
