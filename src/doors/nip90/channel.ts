import type { Acknowledgement, Contact, Prepay, Reply, ReplyChannel } from '../../jobs/door.js'
import type { Job, Lines } from '../../jobs/job.js'
import { expirationOf, type NostrEvent } from '../../nostr/event.js'
import {
  type Draft,
  eventBytes,
  type Feedback,
  feedbackDraft,
  fitsInEvent,
  resultDraft,
} from '../../nostr/job-reply.js'
import { cipherOf, type Order } from '../../nostr/job-request.js'
import type { Signer } from '../../nostr/signer.js'
import { HOUR, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { hideSecrets } from '../../runtime/secrets.js'
import { MAX_CHUNKS, NDJSON, packChunks } from '../../shapes/event-chunks.js'
import type { LimitMet } from '../../shares/limit.js'
import type { Destination, Publication } from '../../store/publishing/outbox.js'

/** A job that ends sooner sends no `processing`: some clients stop listening at the first feedback. */
const AT_ONCE_MS = 2000
/** The events themselves stay in the archive; their copies are kept only until the customer has surely read them. */
const CHUNK_LIFE_SECONDS = HOUR

export interface Sender {
  sendOnce(event: NostrEvent, relays: readonly Destination[]): void
}

interface Parts {
  request: NostrEvent
  /** Undefined if the request cannot be decrypted. Replies are then sent in clear, and hold nothing private. */
  order: Order | undefined
  relays: Destination[]
  contact: Contact | undefined
  signer: Signer
  sender: Sender
}

/** Answers a NIP-90 request: with feedback on the way, then its chunks, result and last status together. */
export class Nip90Channel implements ReplyChannel {
  readonly expiresAt: number | undefined
  readonly contact: Contact | undefined
  private chunks: Draft[] = []

  constructor(
    private readonly parts: Parts,
    public dated: number,
  ) {
    this.expiresAt = expirationOf(parts.request)
    this.contact = parts.contact
  }

  order(): Order {
    if (this.parts.order) return this.parts.order
    throw new Problem('invalid', "cannot read the content; encrypt a JSON list of tags to the bot's key")
  }

  async begin(_job: Job, isPaid: boolean): Promise<Acknowledgement | undefined> {
    // Its date is set aside now, so that what follows is dated later.
    const dated = this.nextDate()
    // Whoever has paid is waiting to hear that the payment arrived.
    if (isPaid) return void (await this.sendProcessing(undefined, dated))
    return { afterMs: AT_ONCE_MS, send: (info) => this.sendProcessing(info, dated) }
  }

  progress(text: string): Promise<void> {
    return this.sendProcessing(text, this.nextDate())
  }

  announce(lines: Lines): Promise<void> {
    return this.progress(lines.filter(Boolean).join('\n'))
  }

  async sendLines(
    pages: AsyncIterable<string[]>,
    isGzip: boolean,
    prepay: Prepay,
  ): Promise<number | LimitMet | undefined> {
    const chunk = (content: string, number: number, total: number): Draft =>
      feedbackDraft(this.parts.request, {
        status: 'partial',
        content,
        tags: [
          ['chunk', String(number), String(total)],
          ['output', NDJSON],
          ...(isGzip ? [['compress', 'gzip']] : []),
          ['expiration', String(now() + CHUNK_LIFE_SECONDS)],
        ],
      })
    const contents = await packChunks(pages, isGzip, (content) => this.fits(chunk(content, MAX_CHUNKS, MAX_CHUNKS)))
    if (!contents) return undefined
    const { request, relays } = this.parts
    const chunks = contents.map((content, index) => chunk(content, index + 1, contents.length))
    const sizes = chunks.map((draft) => eventBytes(draft, cipherOf(request)))
    const limit = await prepay(sizes, relays)
    if (limit) return limit
    this.chunks = chunks
    return chunks.length
  }

  askPayment({ millisats, bolt11 }: { millisats: number; bolt11: string }): Promise<Reply> {
    return this.feedback({ status: 'payment-required', tags: [['amount', String(millisats), bolt11]] })
  }

  async interim(): Promise<Publication[]> {
    const publications: Publication[] = []
    // Chunks share one date: a second each would carry the last of them too far into the future for relays.
    const dated = this.chunks.length > 0 ? this.nextDate() : 0
    for (const chunk of this.chunks) publications.push(this.addressed(await this.sign(chunk, dated)))
    return publications
  }

  async answer(job: Job, params: Record<string, unknown>, whole: unknown): Promise<Reply> {
    const fitting = (result: unknown): Draft => {
      if (result === undefined) throw new Problem('invalid', 'the result does not fit in an event; ask for less')
      const draft = resultDraft(this.parts.request, JSON.stringify(result))
      return this.fits(draft) ? draft : fitting(job.shrink?.(result, params))
    }
    const draft = fitting(whole)
    const chunks = await this.interim()
    const event = await this.sign(draft, now())
    const success = await this.feedback({ status: 'success' })
    return { event, publications: [...chunks, this.addressed(event), ...success.publications] }
  }

  fail({ code, message }: Problem): Promise<Reply> {
    return this.feedback({ status: 'error', info: `${code}: ${hideSecrets(message)}` })
  }

  async news(info: string, content: string): Promise<Publication[]> {
    return (await this.feedback({ status: 'partial', info, content })).publications
  }

  /** Clients replace a status only with one dated strictly later. */
  private nextDate(): number {
    this.dated = Math.max(now(), this.dated + 1)
    return this.dated
  }

  private async sendProcessing(info: string | undefined, dated: number): Promise<void> {
    const { event } = await this.feedback({ status: 'processing', info }, dated)
    this.parts.sender.sendOnce(event, this.parts.relays)
  }

  private async feedback(feedback: Feedback, dated = this.nextDate()): Promise<Reply> {
    const { request, order } = this.parts
    const event = await this.sign(feedbackDraft(order ? request : { ...request, tags: [] }, feedback), dated)
    return { event, publications: [this.addressed(event)] }
  }

  private addressed(event: NostrEvent): Publication {
    return { event, relays: this.parts.relays }
  }

  private fits(draft: Draft): boolean {
    return fitsInEvent(draft, cipherOf(this.parts.request), this.parts.signer.isRemote)
  }

  private async sign(draft: Draft, created_at: number): Promise<NostrEvent> {
    const { request, order, signer } = this.parts
    const cipher = order && draft.content ? cipherOf(request) : undefined
    const content = cipher ? await signer.encrypt(cipher, request.pubkey, draft.content) : draft.content
    return signer.sign({ ...draft, content, created_at })
  }
}
