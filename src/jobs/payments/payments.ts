import type { Filter } from 'nostr-tools/filter'
import postgres from 'postgres'
import type { Context } from '../../context.js'
import { lookUpZapProvider } from '../../net/lightning-address.js'
import { isHex, type NostrEvent, tagValue } from '../../nostr/event.js'
import { checkZapReceipt, ZAP_RECEIPT_KIND, type ZapRecipient } from '../../nostr/zap.js'
import { HOUR, MINUTE, now } from '../../runtime/clock.js'
import { messageOf, Problem } from '../../runtime/problem.js'
import { LimitMet } from '../../shares/limit.js'
import { isOutage } from '../../store/database.js'
import { loadJob } from '../../store/jobs/jobs.js'
import {
  insertInvoice,
  invoiceBacklog,
  invoiceFor,
  invoicesWith,
  type OpenInvoice,
  removeInvoice,
  spendPayment,
} from '../../store/jobs/payments.js'
import { publish } from '../../store/publishing/outbox.js'
import type { Answers, Exchange } from '../answers.js'
import { firstLane, poolOf, queueJob } from '../tasks.js'
import { refused, TAKEN, type Verdict } from '../verdicts.js'
import { InvoicePoller } from './invoice-poller.js'
import { Wallet, WalletBusy } from './wallet.js'

const INVOICE_SECONDS = 10 * MINUTE
/** Requests cost nothing, and could otherwise come faster than their invoices are found unpaid. */
const MAX_OPEN_INVOICES = 5000
/** How long an expired invoice waits for a home relay or the Lightning address's server, which may know of a zap. */
const ZAP_PATIENCE_SECONDS = HOUR
const PROVIDER_RETRY_SECONDS = 10
const REFUSALS_LOGGED_A_MINUTE = 20

/** Reads the home relays. `isWhole` is false if one of them gave no answer. */
type ReadHome = (filter: Filter) => Promise<{ events: NostrEvent[]; isWhole: boolean }>

/** Parks priced jobs behind an invoice, and releases each when the wallet or a zap receipt shows that it was paid. */
export class Payments {
  private readonly wallet?: Wallet
  private readonly poller?: InvoicePoller
  private provider?: { until: number; found: Promise<Omit<ZapRecipient, 'pubkey'>> }
  private logged = { minute: 0, refusals: 0 }
  /** Set while the wallet cannot be asked. */
  trouble?: string

  constructor(
    private readonly context: Context,
    private readonly answers: Answers,
    walletUrl: string | undefined,
  ) {
    if (walletUrl === undefined) return
    const { log, relays, supervisor } = context
    const doubt =
      'an invoice is taken to have failed; allow list_transactions in the wallet, which would make that sure'
    this.wallet = new Wallet(walletUrl, relays, {
      onPaid: (hash) =>
        void this.releasePaid([hash]).catch((error) => supervisor.report('dvm', 'taking a payment', error)),
      onDoubt: (paymentHash) => log.warn({ component: 'dvm', paymentHash }, doubt),
    })
    this.poller = new InvoicePoller(context, this.wallet)
  }

  get lud16(): string | undefined {
    return this.context.config.profile.lud16 ?? this.wallet?.lud16 ?? undefined
  }

  close(): void {
    this.wallet?.close()
  }

  async request({ call, channel, tab }: Exchange, price: number, signal: AbortSignal): Promise<void> {
    const { db } = this.context
    if ((await invoiceBacklog(db.sql)).open >= MAX_OPEN_INVOICES) {
      throw new LimitMet('too many jobs are waiting for payment', INVOICE_SECONDS)
    }
    const job = call.id
    const expiresAt = Math.min(now() + INVOICE_SECONDS, channel.expiresAt ?? Infinity)
    const wanted = { millisats: price, description: `Relaysonde job ${job}`, expiry: Math.max(1, expiresAt - now()) }
    const invoice = await this.wallet?.makeInvoice(wanted, signal).catch((error) => {
      if (error instanceof WalletBusy)
        throw new Problem('rate-limited', "the bot's wallet is busy; try again in a minute")
      this.noteTrouble(error, signal)
    })
    if (!invoice) throw new Problem('unavailable', "the bot's wallet made no invoice; try again later")
    this.trouble = undefined
    const { millisats, bolt11, paymentHash } = invoice
    const bill = await channel.askPayment({ millisats, bolt11 })
    await db.sql.begin(async (sql) => {
      const open = { job, bill: bill.event.id, millisats, paymentHash, expiresAt }
      if (await insertInvoice(sql, open, channel.dated)) await publish(sql, tab.charge(bill.publications))
    })
  }

  /** Asks the wallet once. An invoice is given up only when the wallet itself has said that it is unpaid. */
  async lookUp(readHome: ReadHome, signal: AbortSignal): Promise<void> {
    const findings = {
      paid: (hashes: string[]) => this.releasePaid(hashes),
      expired: (invoices: OpenInvoice[]) => this.giveUp(invoices, readHome, signal),
    }
    try {
      if (await this.poller?.poll(findings, signal)) this.trouble = undefined
    } catch (error) {
      if (isOutage(error) || error instanceof Problem || error instanceof postgres.PostgresError) throw error
      if (!(error instanceof WalletBusy)) this.noteTrouble(error, signal)
    }
  }

  async takeZap(receipt: NostrEvent, signal: AbortSignal): Promise<Verdict> {
    const { db, signer } = this.context
    const target = tagValue(receipt, 'e')
    const invoice = isHex(target) && (await invoiceFor(db.sql, target))
    if (!invoice || !this.lud16) {
      const job = isHex(target) && (await loadJob(db.sql, target))
      const reason = 'blocked: no job here is waiting for this zap'
      // Most are zaps of the bot's other events, or second copies of a receipt that was taken.
      return job && !job.isPaid ? this.refuseZap(receipt, reason) : refused(reason)
    }
    const zap = checkZapReceipt(receipt, { pubkey: signer.pubkey, ...(await this.zapProvider(this.lud16, signal)) })
    if (typeof zap === 'string') return this.refuseZap(receipt, `invalid: ${zap}`)
    if (zap.millisats < invoice.millisats) {
      return this.refuseZap(receipt, `invalid: the job costs ${invoice.millisats} millisats`)
    }
    if (await this.release(invoice.job, { ...zap, method: 'zap' })) return TAKEN
    const reason = 'invalid: this payment has bought a job already'
    return (await loadJob(db.sql, invoice.job))?.isPaid ? refused(reason) : this.refuseZap(receipt, reason)
  }

  /** Somebody may have lost money, so the operator is told. Anyone can send receipts, so not of every one. */
  private refuseZap(receipt: NostrEvent, reason: string): Verdict {
    const minute = Math.floor(now() / MINUTE)
    if (this.logged.minute !== minute) this.logged = { minute, refusals: 0 }
    const level = ++this.logged.refusals > REFUSALS_LOGGED_A_MINUTE ? 'debug' : 'warn'
    const about = { component: 'dvm', receipt: receipt.id, signer: receipt.pubkey, zapped: tagValue(receipt, 'e') }
    this.context.log[level](about, `a zap receipt was refused: ${reason}`)
    return refused(reason)
  }

  private async releasePaid(paymentHashes: string[]): Promise<void> {
    const { db, log } = this.context
    for (const invoice of await invoicesWith(db.sql, paymentHashes)) {
      if (await this.release(invoice.job, { ...invoice, method: 'invoice' })) continue
      // Another process, or a second notification, may just have spent it and removed the invoice.
      if (!(await removeInvoice(db.sql, invoice.job))) continue
      log.warn({ component: 'dvm', id: invoice.job }, 'an invoice was paid for a job that had ended')
    }
  }

  private async giveUp(invoices: OpenInvoice[], readHome: ReadHome, signal: AbortSignal): Promise<void> {
    if (invoices.length === 0) return
    const { sql } = this.context.db
    const isSure = await this.takeStoredZaps(invoices, readHome, signal)
    for (const invoice of invoices) {
      if (!isSure && now() < invoice.expiresAt + ZAP_PATIENCE_SECONDS) continue
      signal.throwIfAborted()
      const job = await loadJob(sql, invoice.job)
      const problem = new Problem('restricted', 'the invoice expired unpaid; send the request again')
      if (job?.state === 'unpaid') await this.answers.fail(await this.answers.open(job), problem)
      await removeInvoice(sql, invoice.job)
    }
  }

  /** A zap may have come while the bot was down. False if one could have been missed. */
  private async takeStoredZaps(invoices: OpenInvoice[], readHome: ReadHome, signal: AbortSignal): Promise<boolean> {
    if (!this.lud16) return true
    const zapped = invoices.flatMap(({ job, bill }) => [job, bill])
    const { events, isWhole } = await readHome({ kinds: [ZAP_RECEIPT_KIND], '#e': zapped })
    try {
      for (const receipt of events) await this.takeZap(receipt, signal)
      return isWhole
    } catch (error) {
      // `zapProvider` has told of a server that does not answer.
      if (error instanceof postgres.PostgresError) throw error
      return false
    }
  }

  /** A failure is remembered too, or anybody's receipt would cost that server a request. */
  private zapProvider(address: string, signal: AbortSignal): Promise<Omit<ZapRecipient, 'pubkey'>> {
    if (this.provider && this.provider.until >= now()) return this.provider.found
    const provider = { found: lookUpZapProvider(this.context.dialer, address, signal), until: now() + HOUR }
    this.provider = provider
    provider.found.catch((error) => {
      provider.until = now() + PROVIDER_RETRY_SECONDS
      this.context.log.warn({ component: 'dvm' }, `zaps cannot be checked at ${address}: ${messageOf(error)}`)
    })
    return provider.found
  }

  private release(id: string, payment: Parameters<typeof spendPayment>[2]): Promise<boolean> {
    return this.context.db.sql.begin(async (sql) => {
      if (!(await spendPayment(sql, id, payment))) return false
      const stored = await loadJob(sql, id)
      const lane = firstLane((stored && this.answers.jobOf(stored)) ?? { lane: 'quick' })
      await queueJob(this.context.queue, sql, poolOf(lane, 'regular'), { id, priority: 0 })
      return true
    })
  }

  private noteTrouble(err: unknown, signal: AbortSignal): void {
    signal.throwIfAborted()
    if (!this.trouble) this.context.log.warn({ component: 'dvm', err }, 'the wallet cannot be asked')
    this.trouble = 'the wallet cannot be asked'
  }
}
