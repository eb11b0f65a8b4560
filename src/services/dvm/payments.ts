import type { Filter } from 'nostr-tools/filter'
import { lookUpZapProvider } from '../../net/lightning-address.js'
import { expirationOf, isHex, type NostrEvent, tagValue } from '../../nostr/event.js'
import { checkZapReceipt, ZAP_RECEIPT_KIND, type ZapRecipient } from '../../nostr/zap.js'
import { HOUR, MINUTE, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { loadJob } from '../../store/jobs/jobs.js'
import {
  claimDueInvoices,
  insertInvoice,
  invoiceFor,
  type OpenInvoice,
  removeInvoice,
  spendPayment,
} from '../../store/jobs/payments.js'
import type { Context } from '../context.js'
import type { Job } from './job.js'
import type { Replies, Thread } from './replies.js'
import { refused, TAKEN, type Verdict } from './request-gate.js'
import { firstLane, queueJob } from './tasks.js'
import { Wallet } from './wallet.js'

const INVOICE_SECONDS = 10 * MINUTE
/** A payment that left in time may land a little late. */
const GRACE_SECONDS = 30
const LOOKUPS_AT_ONCE = 20
/** How long an expired invoice waits for a home relay or the Lightning address's server, which may know of a zap. */
const ZAP_PATIENCE_SECONDS = HOUR
const PROVIDER_RETRY_SECONDS = 10

/** Reads the home relays. `isWhole` is false if one of them gave no answer. */
type ReadHome = (filter: Filter) => Promise<{ events: NostrEvent[]; isWhole: boolean }>

/** Parks priced jobs behind an invoice, and releases each when the wallet or a zap receipt shows that it was paid. */
export class Payments {
  private readonly wallet?: Wallet
  private provider?: { until: number; found: Promise<Omit<ZapRecipient, 'pubkey'>> }
  /** Set while the wallet cannot be asked. */
  trouble?: string

  constructor(
    private readonly context: Context,
    private readonly jobs: readonly Job[],
    private readonly replies: Replies,
    walletUrl: string | undefined,
  ) {
    this.wallet = walletUrl === undefined ? undefined : new Wallet(walletUrl, context.relays)
  }

  get lud16(): string | undefined {
    return this.context.config.profile.lud16 ?? this.wallet?.lud16 ?? undefined
  }

  close(): void {
    this.wallet?.close()
  }

  async request(thread: Thread, millisats: number, signal: AbortSignal): Promise<void> {
    const job = thread.request.id
    const expiresAt = Math.min(now() + INVOICE_SECONDS, expirationOf(thread.request) ?? Infinity)
    const wanted = { millisats, description: `Relaysonde job ${job}`, expiry: Math.max(1, expiresAt - now()) }
    const invoice = await this.ask((wallet) => wallet.makeInvoice(wanted, signal), signal)
    if (!invoice) throw new Problem('unavailable', "the bot's wallet made no invoice; try again later")
    const tags = [['amount', String(millisats), invoice.bolt11]]
    const feedback = await this.replies.feedback(thread, { status: 'payment-required', tags })
    await this.context.db.sql.begin(async (sql) => {
      const open = { job, bill: feedback.id, millisats, paymentHash: invoice.paymentHash, expiresAt }
      if (await insertInvoice(sql, open, feedback.created_at)) await this.replies.store(sql, thread, [feedback])
    })
  }

  /** One round of asking the wallet. An invoice is given up only when the wallet itself has said that it is unpaid. */
  async lookUp(readHome: ReadHome, signal: AbortSignal): Promise<void> {
    if (!this.wallet) return
    const { sql } = this.context.db
    const lookUp = async (invoice: OpenInvoice): Promise<void> => {
      const isOver = now() > invoice.expiresAt + GRACE_SECONDS
      const isSettled = await this.ask((wallet) => wallet.isSettled(invoice.paymentHash, signal), signal)
      if (isSettled && (await this.release(invoice.job, { ...invoice, method: 'invoice' }))) return
      if (isSettled === undefined || !isOver) return
      const isSure = await this.takeStoredZaps(invoice, readHome, signal)
      if (!isSure && now() < invoice.expiresAt + ZAP_PATIENCE_SECONDS) return
      const job = await loadJob(sql, invoice.job)
      const problem = new Problem('restricted', 'the invoice expired unpaid; send the request again')
      if (job?.state === 'unpaid') await this.replies.fail(await this.replies.open(job), problem)
      await removeInvoice(sql, invoice.job)
    }
    await Promise.all((await claimDueInvoices(sql, LOOKUPS_AT_ONCE)).map(lookUp))
  }

  async takeZap(receipt: NostrEvent, signal: AbortSignal): Promise<Verdict> {
    const { db, signer } = this.context
    const target = tagValue(receipt, 'e')
    const invoice = isHex(target) && (await invoiceFor(db.sql, target))
    if (!invoice || !this.lud16) return refused('blocked: no job here is waiting for this zap')
    const zap = checkZapReceipt(receipt, { pubkey: signer.pubkey, ...(await this.zapProvider(this.lud16, signal)) })
    if (typeof zap === 'string') return refused(`invalid: ${zap}`)
    if (zap.millisats < invoice.millisats) return refused(`invalid: the job costs ${invoice.millisats} millisats`)
    const isSpent = await this.release(invoice.job, { ...zap, method: 'zap' })
    return isSpent ? TAKEN : refused('invalid: this payment has bought a job already')
  }

  /** A zap may have come while the bot was down. False if one could have been missed. */
  private async takeStoredZaps({ job, bill }: OpenInvoice, readHome: ReadHome, signal: AbortSignal): Promise<boolean> {
    if (!this.lud16) return true
    const { events, isWhole } = await readHome({ kinds: [ZAP_RECEIPT_KIND], '#e': [job, bill] })
    try {
      for (const receipt of events) await this.takeZap(receipt, signal)
      return isWhole
    } catch (err) {
      this.context.log.debug({ component: 'dvm', err }, 'a zap will be checked again')
      return false
    }
  }

  /** A failure is remembered too, or anybody's receipt would cost that server a request. */
  private zapProvider(address: string, signal: AbortSignal): Promise<Omit<ZapRecipient, 'pubkey'>> {
    if (this.provider && this.provider.until >= now()) return this.provider.found
    const provider = { found: lookUpZapProvider(this.context.dialer, address, signal), until: now() + HOUR }
    this.provider = provider
    provider.found.catch(() => {
      provider.until = now() + PROVIDER_RETRY_SECONDS
    })
    return provider.found
  }

  private release(id: string, payment: Parameters<typeof spendPayment>[2]): Promise<boolean> {
    return this.context.db.sql.begin(async (sql) => {
      if (!(await spendPayment(sql, id, payment))) return false
      const name = (await loadJob(sql, id))?.name
      const lane = firstLane(this.jobs.find((job) => job.name === name) ?? { lane: 'quick' })
      await queueJob(this.context.queue, sql, lane, { id, priority: 0 })
      return true
    })
  }

  private async ask<T>(question: (wallet: Wallet) => Promise<T>, signal: AbortSignal): Promise<T | undefined> {
    try {
      const answer = this.wallet && (await question(this.wallet))
      this.trouble = undefined
      return answer
    } catch (err) {
      signal.throwIfAborted()
      if (!this.trouble) this.context.log.warn({ component: 'dvm', err }, 'the wallet cannot be asked')
      this.trouble = 'the wallet cannot be asked'
      return undefined
    }
  }
}
