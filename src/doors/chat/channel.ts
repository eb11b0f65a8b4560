import type { Context } from '../../context.js'
import type { Acknowledgement, Contact, Reply, ReplyChannel, StoredCall } from '../../jobs/door.js'
import type { Job, Lines } from '../../jobs/job.js'
import type { Order } from '../../nostr/job-request.js'
import type { Cipher } from '../../nostr/signer.js'
import { now, pause } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { sats } from '../../runtime/wording.js'
import { markAcknowledged } from '../../store/jobs/messages.js'
import { type Publication, publish } from '../../store/publishing/outbox.js'
import { pageUrlOf } from '../nip90/announcements.js'
import type { Addressee } from './addresses.js'
import { refuseUnknownParams } from './command.js'
import type { Letters } from './letters.js'
import { askQuestion } from './questions.js'
import { refusalLines, resultLines } from './result-text.js'

/** Whoever wrote for a long job hears after this time that it takes a while. */
const A_WHILE_MS = 20_000
/** So that word of what is about to happen arrives before it does. */
const HEAD_START_MS = 2000

interface Parts {
  context: Context
  letters: Letters
  call: StoredCall
  job: Job | undefined
  cipher: Cipher
  /** Undefined if the bot's key has changed since the message came. */
  order: Order | undefined
}

/** Answers a direct message in words, in the scheme that it used. */
export class ChatChannel implements ReplyChannel {
  readonly contact: Contact | undefined
  dated: number

  constructor(private readonly parts: Parts) {
    const { call, cipher, order } = parts
    this.contact = order && { cipher, cameBy: order.relays }
    // Apps sort a chat by the dates of both sides' clocks.
    this.dated = Math.max(call.dated, call.askedAt)
  }

  order(job: Job): Order {
    const { order } = this.parts
    if (!order) throw new Problem('invalid', 'I can no longer read your message; write it again')
    refuseUnknownParams(job, order.params)
    return order
  }

  async begin({ lane }: Job): Promise<Acknowledgement | undefined> {
    return lane === 'sync' ? { afterMs: A_WHILE_MS, send: () => this.acknowledge() } : undefined
  }

  /** A person is not sent a message for each step. */
  async progress(): Promise<void> {}

  async announce(lines: Lines): Promise<void> {
    await publish(this.parts.context.db.sql, (await this.say(lines)).publications)
    await pause(HEAD_START_MS)
  }

  /** Events do not fit in a chat. */
  sendLines = async (): Promise<undefined> => undefined

  askPayment({ millisats, bolt11 }: { millisats: number; bolt11: string }): Promise<Reply> {
    return this.say([`That costs ${sats(millisats)}. I will start when this invoice is paid:`, '', bolt11])
  }

  async interim(): Promise<Publication[]> {
    return []
  }

  async answer(job: Job, params: Record<string, unknown>, result: unknown): Promise<Reply> {
    const { context, letters, call } = this.parts
    const reachedBy = (await letters.addresses.of(this.addressee)).ways.map(({ url }) => url)
    const reader = { customer: call.customer, params, pageUrl: pageUrlOf(context.config), reachedBy }
    const offered = job.offer?.(result, reader)
    const asking = { id: call.id, sender: call.customer, cipher: this.parts.cipher, writtenAt: call.askedAt }
    if (offered) await askQuestion(context, asking, offered)
    return this.say([...resultLines(job, result, reader), offered && `Write "yes" for: ${offered}`])
  }

  fail(problem: Problem): Promise<Reply> {
    return this.say(refusalLines(problem, this.parts.job))
  }

  /** A person hears of changes through alerts, which hold back what only flaps. */
  async news(): Promise<Publication[]> {
    return []
  }

  private get addressee(): Addressee {
    const { call, cipher, order } = this.parts
    return { pubkey: call.customer, cipher, cameBy: order?.relays ?? [], asOf: call.receivedMs / 1000 }
  }

  private async say(lines: Lines): Promise<Reply> {
    const { letters, call } = this.parts
    this.dated = Math.max(now(), this.dated + 1)
    const letter = await letters.write({ ...this.addressee, writtenAt: this.dated, answers: call.id }, lines)
    return { event: letter.event, publications: [letter] }
  }

  private async acknowledge(): Promise<void> {
    const { context, call } = this.parts
    const { publications } = await this.say(['This takes a while. I will write when it is done.'])
    await context.db.sql.begin(async (sql) => {
      if (await markAcknowledged(sql, call.id)) await publish(sql, publications)
    })
  }
}
