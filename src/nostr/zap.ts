import { hash } from 'node:crypto'
import { decode } from 'light-bolt11-decoder'
import { encodeBytes } from 'nostr-tools/nip19'
import { parseJson } from '../runtime/text.js'
import { type NostrEvent, tagValue, tagValues } from './event.js'
import { verifyEvent } from './verify.js'

export const ZAP_RECEIPT_KIND = 9735
const ZAP_REQUEST_KIND = 9734

export interface Invoice {
  millisats: number
  paymentHash: string
  descriptionHash?: string
}

/** The bot's Lightning address, as its server describes it. */
export interface ZapRecipient {
  pubkey: string
  /** The key that the server signs receipts with. */
  provider: string
  /** The ways in which clients name the address in an `lnurl` tag, in lower case. */
  names: string[]
  /** Set if the server makes up a new callback for each payer, so that only its origin can be known. */
  callbackOrigin?: string
  /** What a plain LNURL payment's invoice commits to. Some servers use it for zaps too. */
  metadata?: string
}

const withoutQuery = (url: string): string => url.replace(/\/?(?:\?.*)?$/s, '').toLowerCase()

/** NIP-57 wants a bech32 `lnurl`, but clients also write the address, its URL, or as NDK does its callback. */
export function namesOf(address: string, urls: string[]): string[] {
  return [address.toLowerCase(), ...urls.flatMap((url) => [encodeBytes('lnurl', Buffer.from(url)), withoutQuery(url)])]
}

function isNamed(lnurl: string | undefined, { names, callbackOrigin }: ZapRecipient): boolean {
  if (!lnurl || names.includes(withoutQuery(lnurl.replace(/^lightning:/i, '')))) return true
  return URL.canParse(lnurl) && new URL(lnurl).origin === callbackOrigin
}

/** Undefined for anything but a BOLT 11 invoice with an amount. */
export function readInvoice(bolt11: string): Invoice | undefined {
  try {
    const sections = decode(bolt11).sections as { name: string; value?: string }[]
    const field = (name: string): string | undefined => sections.find((section) => section.name === name)?.value
    const [millisats, paymentHash] = [Number(field('amount')), field('payment_hash')]
    return millisats > 0 && paymentHash
      ? { millisats, paymentHash, descriptionHash: field('description_hash') }
      : undefined
  } catch {
    return undefined
  }
}

/** The signed request that a receipt quotes. */
export function zapRequestIn(receipt: Pick<NostrEvent, 'tags'>): NostrEvent | undefined {
  const verified = verifyEvent(parseJson(tagValue(receipt, 'description') ?? ''))
  return verified.ok && verified.event.kind === ZAP_REQUEST_KIND ? verified.event : undefined
}

/** The payment that a signed NIP-57 receipt proves and the event that it was for, or why it proves none. */
export function checkZapReceipt(receipt: NostrEvent, recipient: ZapRecipient): (Invoice & { target: string }) | string {
  if (receipt.pubkey !== recipient.provider) return "it is not signed by the server of the bot's Lightning address"
  const description = tagValue(receipt, 'description') ?? ''
  const request = zapRequestIn(receipt)
  if (!request) return 'its description is not a signed zap request'
  const [target, ...otherTargets] = new Set(tagValues(request, 'e'))
  if (!target || otherTargets.length > 0 || tagValue(receipt, 'e') !== target) return 'it does not name one event'
  if (
    [...new Set(tagValues(request, 'p'))].join() !== recipient.pubkey ||
    tagValue(receipt, 'p') !== recipient.pubkey
  ) {
    return 'it is a zap to someone else'
  }
  if (!isNamed(tagValue(request, 'lnurl'), recipient)) return 'it is a zap to another Lightning address'
  const invoice = readInvoice(tagValue(receipt, 'bolt11') ?? '')
  if (!invoice) return 'it holds no invoice with an amount'
  // The hash is only a SHOULD: the server's signature is what ties the invoice to the request.
  const hashes = [description, recipient.metadata ?? description].map((text) => hash('sha256', text))
  if (invoice.descriptionHash && !hashes.includes(invoice.descriptionHash)) {
    return 'its invoice was made for another zap request'
  }
  if (Number(tagValue(request, 'amount') ?? invoice.millisats) !== invoice.millisats) {
    return "its invoice's amount differs from the zap request's"
  }
  const preimage = tagValue(receipt, 'preimage')
  if (preimage && hash('sha256', Buffer.from(preimage, 'hex')) !== invoice.paymentHash) {
    return 'its preimage does not belong to its invoice'
  }
  return { ...invoice, target }
}
