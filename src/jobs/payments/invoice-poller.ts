import type { Context } from '../../context.js'
import { MINUTE, now, pause } from '../../runtime/clock.js'
import { claimDueInvoice, expiredInvoices, invoiceBacklog, type OpenInvoice } from '../../store/jobs/payments.js'
import type { Wallet } from './wallet.js'

/** A payment that left in time may land a little late. */
const GRACE_SECONDS = 30
/** For the wallet's clock, which need not agree with ours. */
const CLOCK_MARGIN_SECONDS = 10 * MINUTE
/** With no more than these due, each is looked up soon enough by itself. */
const FEW = 2
const EXPIRED_AT_ONCE = 100

export interface Findings {
  paid(paymentHashes: string[]): Promise<void>
  /** The wallet has said that these were not paid, and it is too late now. */
  expired(invoices: OpenInvoice[]): Promise<void>
}

/**
 * Asks the wallet about open invoices, one call in each round among all processes, however many invoices there are. The
 * rounds ask in rotation: the newest invoice, which is the likeliest to be paid; the one that has waited longest; and the list
 * of payments, which covers them all.
 */
export class InvoicePoller {
  private rounds = 0
  /** A reading of the list that has more pages to go. */
  private pass?: { startedAt: number; from: number; offset: number }

  constructor(
    private readonly context: Pick<Context, 'db' | 'cluster'>,
    private readonly wallet: Wallet,
    private readonly roundMs = 2000,
  ) {}

  /** Makes a round if an invoice is due and no other process is making one. Resolves to whether it did. */
  async poll(findings: Findings, signal: AbortSignal): Promise<boolean> {
    const { db, cluster } = this.context
    if (!this.wallet.mayPoll) return false
    const { due, oldest } = await invoiceBacklog(db.sql)
    if (due === 0) return false
    const taken = await cluster.withLease('wallet', signal, async (held) => {
      const roundEnds = pause(this.roundMs, held)
      const round = this.rounds++ % 3
      try {
        const isListed = round === 2 && due > FEW && (await this.list(oldest, findings, held))
        if (!isListed) await this.lookUp(round === 1 ? 'waiting' : 'newest', findings, held)
        return true
      } finally {
        await roundEnds
      }
    })
    return taken ?? false
  }

  private async lookUp(which: 'newest' | 'waiting', findings: Findings, signal: AbortSignal): Promise<void> {
    const invoice = await claimDueInvoice(this.context.db.sql, which)
    if (!invoice) return
    const isOver = now() > invoice.expiresAt + GRACE_SECONDS
    if (await this.wallet.isSettled(invoice.paymentHash, signal)) await findings.paid([invoice.paymentHash])
    else if (isOver) await findings.expired([invoice])
  }

  /** False if the wallet has no list for us. */
  private async list(oldest: number, findings: Findings, signal: AbortSignal): Promise<boolean> {
    const pass = this.pass ?? { startedAt: now(), from: Math.max(0, oldest - CLOCK_MARGIN_SECONDS), offset: 0 }
    this.pass = undefined
    const page = await this.wallet.received({ from: pass.from, offset: pass.offset }, signal)
    if (!page) return false
    await findings.paid(page.hashes)
    if (page.nextOffset !== undefined) this.pass = { ...pass, offset: page.nextOffset }
    else {
      // Only those that look-ups have had ample time to reach: a look-up is the surer word.
      const before = pass.startedAt - CLOCK_MARGIN_SECONDS
      await findings.expired(await expiredInvoices(this.context.db.sql, before, EXPIRED_AT_ONCE))
    }
    return true
  }
}
