import type { Context } from '../../context.js'
import type { Call, Door, ReplyChannel, StoredCall } from '../../jobs/door.js'
import { type Gate, MAX_AHEAD_SECONDS } from '../../jobs/gate.js'
import type { Job } from '../../jobs/job.js'
import { refused, TAKEN, type Verdict, Verdicts } from '../../jobs/verdicts.js'
import { BACKDATING_SECONDS, GIFT_WRAP, isMessageTo, type Message } from '../../nostr/direct-message.js'
import { expirationOf, type NostrEvent } from '../../nostr/event.js'
import { orderTags, readOrder } from '../../nostr/job-request.js'
import type { Cipher } from '../../nostr/signer.js'
import type { Background } from '../../runtime/background.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { markOpened, pruneMessages } from '../../store/jobs/messages.js'
import { pruneLetters } from '../../store/publishing/letters.js'
import { unsealTags } from '../sealed-tags.js'
import { ChatChannel } from './channel.js'
import type { Command } from './command.js'
import { Conversation } from './conversation.js'
import { Envelopes } from './envelopes.js'
import type { Letters } from './letters.js'

/** A program has given up after an hour. A person is still glad of an answer the next morning. */
const MAX_MESSAGE_AGE_SECONDS = DAY
/** Twice wrapped, this holds about 3,000 characters. */
const MAX_CONTENT_LENGTH = 8000

/** Since when a key has been reading its messages. */
type Opening = { pubkey: string; since: number } | null

/** What is stored of a message: what it asks for and where it came from, encrypted as the message was. */
interface ChatRecord {
  cipher: Cipher
  sealed: string
}

export interface Arrival {
  /** The home relay that it came from. */
  relay?: string
  /** It was found by catching up. */
  isLate: boolean
}

/** Turns direct messages into private jobs of their senders, and answers the rest in a few words. */
export class ChatDoor<Abilities = never> implements Door<Abilities> {
  readonly name = 'chat'
  /** Messages written before this are not the bot's to answer. Undefined while it reads none. */
  private since?: number
  private readonly verdicts = new Verdicts()
  private readonly envelopes: Envelopes
  private readonly conversation: Conversation

  constructor(
    private readonly context: Context,
    readonly jobs: readonly Job<Abilities>[],
    private readonly gate: Gate,
    private readonly letters: Letters,
    background: Background,
  ) {
    this.envelopes = new Envelopes(context, background)
    this.conversation = new Conversation(context, jobs, letters)
  }

  async open(call: StoredCall): Promise<ReplyChannel> {
    const { context, letters } = this
    const { cipher, sealed } = call.record as ChatRecord
    const tags = await unsealTags(context.signer, cipher, call.customer, sealed)
    const job = this.jobs.find(({ name }) => name === call.name)
    return new ChatChannel({ context, letters, call, job, cipher, order: tags && readOrder(tags) })
  }

  async startReading(): Promise<void> {
    const { db, signer } = this.context
    const held = await readState<Opening>(db.sql, 'dvm', 'messages')
    this.since = held?.pubkey === signer.pubkey ? held.since : now()
    await writeState(db.sql, 'dvm', 'messages', { pubkey: signer.pubkey, since: this.since } satisfies Opening)
  }

  /** What is written from now on stays unanswered, also if reading starts again. */
  async stopReading(): Promise<void> {
    this.since = undefined
    await writeState(this.context.db.sql, 'dvm', 'messages', null satisfies Opening)
  }

  get isReading(): boolean {
    return this.since !== undefined
  }

  /** The earliest date that an event of this kind can have, if it holds a message that is still to be answered. */
  oldest(kind?: number): number {
    const written = Math.max(this.since ?? now(), now() - MAX_MESSAGE_AGE_SECONDS)
    return kind === GIFT_WRAP ? written - BACKDATING_SECONDS - MAX_AHEAD_SECONDS : written
  }

  has(id: string): boolean {
    return this.verdicts.has(id)
  }

  async prune(): Promise<void> {
    const { sql } = this.context.db
    await pruneMessages(sql, now() - MAX_MESSAGE_AGE_SECONDS - BACKDATING_SECONDS - HOUR)
    await pruneLetters(sql)
  }

  /** Takes a verified event. The verdict says nothing of what is inside. If it rejects, offer the event again later. */
  async take(event: NostrEvent, arrival: Arrival): Promise<Verdict> {
    if (!this.isReading) return refused('blocked: this bot takes no direct messages')
    if (!isMessageTo(event, this.context.signer.pubkey)) return refused('blocked: the message is not for this bot')
    if (event.content.length > MAX_CONTENT_LENGTH) return refused('invalid: the message is too long')
    if (!this.isTimely(event.created_at, event.kind) || (expirationOf(event) ?? Infinity) <= now()) {
      return refused('invalid: the message is too old, or dated ahead; check your clock')
    }
    return this.verdicts.once(event.id, async () => {
      const message = await this.envelopes.open(event)
      if (message && this.isTimely(message.writtenAt) && message.sender !== this.context.signer.pubkey) {
        await this.answer(event, message, arrival)
      }
      return TAKEN
    })
  }

  private isTimely(date: number, kind?: number): boolean {
    return this.isReading && date >= this.oldest(kind) && date <= now() + MAX_AHEAD_SECONDS
  }

  private async answer(event: NostrEvent, message: Message, { relay, isLate }: Arrival): Promise<void> {
    const cameBy = relay ? [relay] : []
    const start = async (command: Command): Promise<Verdict> =>
      this.gate.take(await this.callOf(message, command, cameBy), command.job, isLate)
    if (await this.conversation.answer({ ...message, cameBy }, start)) await markOpened(this.context.db.sql, event)
  }

  private async callOf(message: Message, command: Command, cameBy: string[]): Promise<Call> {
    const { id, sender: customer, writtenAt: askedAt, cipher } = message
    const tags = JSON.stringify([...orderTags(command), ['relays', ...cameBy]])
    const record: ChatRecord = { cipher, sealed: await this.context.signer.encrypt(cipher, customer, tags) }
    return { id, door: this.name, name: command.job.name, customer, askedAt, isPrivate: true, record }
  }
}
