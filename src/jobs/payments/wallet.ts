import {
  looksPaid,
  paymentHashOf,
  readWalletUrl,
  settlementOf,
  type Transaction,
  type WalletAddress,
  type WalletMessage,
} from '../../nostr/wallet-connect.js'
import { type Invoice, readInvoice } from '../../nostr/zap.js'
import type { RelayClient } from '../../relay-client/client.js'
import { MINUTE, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { plainText } from '../../runtime/text.js'
import { WalletChannel } from './wallet-channel.js'

/** coinos allows 60 a minute. Looking for payments stops well short of that, to leave room for new invoices. */
const USUAL_CALLS_A_MINUTE = 60
const POLLING_SHARE = 0.75
const LIMIT_HOLDS_SECONDS = 10 * MINUTE
/** Even amid a rush of new invoices, one look in this long. */
const LONGEST_PAUSE_SECONDS = 10
/** Twenty fit in one event, and every wallet gives at least ten. */
const PAGE = { asked: 20, surely: 10 }
const NOT_ALLOWED = /^(?:RESTRICTED|UNAUTHORIZED|NOT_IMPLEMENTED)$/

const causeOf = ({ error }: WalletMessage): string => plainText(error?.message || error?.code || 'bad reply')

export interface WalletNews {
  /** The wallet has announced a payment by itself, perhaps not for the first time. */
  onPaid?(paymentHash: string): void
  /** An invoice is taken to have failed, though the wallet's answer could also mean that it was paid. */
  onDoubt?(paymentHash: string): void
}

/** The wallet is well, and has had as many calls as it takes. */
export class WalletBusy extends Error {
  override message = 'the wallet takes no more calls for now'
}

/** A NIP-47 wallet, used only to receive. Its methods throw when the wallet cannot be asked. */
export class Wallet {
  private readonly address: WalletAddress
  private opened?: WalletChannel
  private calls: number[] = []
  private polledAt = 0
  /** What the wallet took in the minute before it last said that it was too much. */
  private limit?: { calls: number; metAt: number }
  private countsWholeSats = false
  private mayList = true

  constructor(
    url: string,
    private readonly relays: RelayClient,
    private readonly news: WalletNews = {},
  ) {
    const address = readWalletUrl(url)
    if (!address) {
      throw new Problem(
        'invalid',
        'NWC_URL: write nostr+walletconnect://PUBKEY?relay=wss://relay.example.com&secret=HEX',
      )
    }
    this.address = address
  }

  /** The Lightning address that the connection string names, if any. */
  get lud16(): string | null {
    return this.address.lud16
  }

  /** Whether there is room for a call that could as well be made later. */
  get mayPoll(): boolean {
    const isOverdue = now() - this.polledAt >= LONGEST_PAUSE_SECONDS
    const usual = POLLING_SHARE * (this.knownLimit ?? USUAL_CALLS_A_MINUTE)
    return !this.isSpent && (isOverdue || this.recentCalls < usual)
  }

  /** For at least the amount: one that counts in whole sats gets it rounded up. */
  async makeInvoice(
    request: { millisats: number; description: string; expiry: number },
    signal: AbortSignal,
  ): Promise<Invoice & { bolt11: string }> {
    const { millisats, description, expiry } = request
    const whole = Math.ceil(millisats / 1000) * 1000
    let answer: WalletMessage = {}
    for (const amount of new Set(this.countsWholeSats ? [whole] : [millisats, whole])) {
      answer = await this.call('make_invoice', { amount, description, expiry }, signal)
      const bolt11 = answer.result?.invoice ?? ''
      const invoice = readInvoice(bolt11)
      if (!invoice || invoice.millisats < millisats || invoice.millisats > whole) continue
      this.countsWholeSats ||= amount !== millisats
      return { ...invoice, bolt11 }
    }
    throw new Error(`the wallet made no invoice for the amount: ${causeOf(answer)}`)
  }

  async isSettled(paymentHash: string, signal: AbortSignal): Promise<boolean> {
    this.polledAt = now()
    const answer = await this.call('lookup_invoice', { payment_hash: paymentHash }, signal)
    // LNbits deletes an invoice that has expired, and then calls it an internal error.
    if (answer.error && /not[ _]found/i.test(`${answer.error.code} ${answer.error.message}`)) return false
    if (!answer.result) throw new Error(`the wallet did not look the invoice up: ${causeOf(answer)}`)
    const settlement = settlementOf(answer.result)
    return settlement === 'unclear' ? this.isListed(answer.result, paymentHash, signal) : settlement === 'paid'
  }

  /** One page of the payments that have come in since a time. Undefined if the wallet does not let us list them. */
  async received(
    range: { from: number; until?: number; offset: number },
    signal: AbortSignal,
  ): Promise<{ hashes: string[]; nextOffset?: number } | undefined> {
    // coinos leaves a method that it lacks unanswered.
    if (!this.mayList || !(await this.channel.methods(signal)).includes('list_transactions')) return undefined
    this.polledAt = now()
    const answer = await this.call('list_transactions', { ...range, limit: PAGE.asked, type: 'incoming' }, signal)
    this.mayList = !NOT_ALLOWED.test(answer.error?.code ?? '')
    if (!this.mayList) return undefined
    const listed = answer.result?.transactions
    if (!listed) throw new Error(`the wallet did not list its payments: ${causeOf(answer)}`)
    return {
      hashes: listed.flatMap((paid) => (settlementOf(paid) === 'unpaid' ? [] : (paymentHashOf(paid) ?? []))),
      nextOffset: listed.length < PAGE.surely ? undefined : range.offset + listed.length,
    }
  }

  close(): void {
    this.opened?.close()
    this.opened = undefined
  }

  /** Only what was really paid is in the list. */
  private async isListed(invoice: Transaction, paymentHash: string, signal: AbortSignal): Promise<boolean> {
    const madeAt = invoice.created_at ?? 0
    for (let offset: number | undefined = 0; offset !== undefined && offset < 50 * PAGE.asked; ) {
      const page = await this.received({ from: madeAt - 1, until: madeAt + 1, offset }, signal)
      if (!page) break
      if (page.hashes.includes(paymentHash)) return true
      if (page.nextOffset === undefined) return false
      offset = page.nextOffset
    }
    if (looksPaid(invoice, paymentHash, now())) return true
    this.news.onDoubt?.(paymentHash)
    return false
  }

  private get channel(): WalletChannel {
    this.opened ??= new WalletChannel(this.address, this.relays, ({ notification_type, notification }) => {
      const isPaid = notification_type === 'payment_received' && (notification?.state ?? 'settled') === 'settled'
      const paymentHash = isPaid && notification && paymentHashOf(notification)
      if (paymentHash) this.news.onPaid?.(paymentHash)
    })
    return this.opened
  }

  private get recentCalls(): number {
    this.calls = this.calls.filter((at) => at >= now() - MINUTE)
    return this.calls.length
  }

  private get knownLimit(): number | undefined {
    return this.limit && now() - this.limit.metAt < LIMIT_HOLDS_SECONDS ? this.limit.calls : undefined
  }

  private get isSpent(): boolean {
    const isJustRefused = now() - (this.limit?.metAt ?? 0) < LONGEST_PAUSE_SECONDS
    return isJustRefused || this.recentCalls >= (this.knownLimit ?? Number.POSITIVE_INFINITY)
  }

  private async call(method: string, params: object, signal: AbortSignal): Promise<WalletMessage> {
    if (this.isSpent) throw new WalletBusy()
    const earlier = this.recentCalls
    this.calls.push(now())
    const answer = await this.channel.call(method, params, signal)
    if (answer.error?.code !== 'RATE_LIMITED') return answer
    // Others may use the connection too, so a refusal can come after only a few calls of ours.
    this.limit = {
      calls: Math.max(MINUTE / LONGEST_PAUSE_SECONDS, Math.min(earlier, this.knownLimit ?? earlier)),
      metAt: now(),
    }
    throw new WalletBusy()
  }
}
