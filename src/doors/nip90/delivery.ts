import type { NostrEvent } from '../../nostr/event.js'
import { type Draft, feedbackDraft, resultDraft } from '../../nostr/job-reply.js'
import { HOUR, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { MAX_CHUNKS, NDJSON, packChunks } from '../../shapes/event-chunks.js'
import type { Replies, Thread } from './replies.js'

const PROGRESS_MS = 3000
/** The events themselves stay in the archive; their copies are kept only until the customer has surely read them. */
const CHUNK_LIFE_SECONDS = HOUR

/** What one run of a job sends: progress on the way, then its chunks, result and last status, all in one commit. */
export class Delivery {
  private chunks: Draft[] = []
  private progressAt = Date.now()
  private lastProgress?: Promise<void>

  constructor(
    private readonly replies: Replies,
    private readonly thread: Thread,
    private readonly onLostProgress: (error: unknown) => void,
  ) {}

  progress = (text: string): void => {
    if (Date.now() - this.progressAt < PROGRESS_MS) return
    this.progressAt = Date.now()
    this.lastProgress = this.replies.processing(this.thread, text).catch(this.onLostProgress)
  }

  sendLines = async (pages: AsyncIterable<string[]>, isGzip: boolean): Promise<number | undefined> => {
    const chunk = (content: string, number: number, total: number): Draft =>
      feedbackDraft(this.thread.request, {
        status: 'partial',
        content,
        tags: [
          ['chunk', String(number), String(total)],
          ['output', NDJSON],
          ...(isGzip ? [['compress', 'gzip']] : []),
          ['expiration', String(now() + CHUNK_LIFE_SECONDS)],
        ],
      })
    const fits = (content: string): boolean => this.replies.fits(this.thread, chunk(content, MAX_CHUNKS, MAX_CHUNKS))
    const contents = await packChunks(pages, isGzip, fits)
    this.chunks = contents?.map((content, index) => chunk(content, index + 1, contents.length)) ?? []
    return contents?.length
  }

  async signedChunks(): Promise<NostrEvent[]> {
    const { replies, thread } = this
    await this.lastProgress
    const partials: NostrEvent[] = []
    // Chunks share one date: a second each would carry the last of them too far into the future for relays.
    if (this.chunks.length > 0) thread.dated = Math.max(now(), thread.dated + 1)
    for (const chunk of this.chunks) partials.push(await replies.sign(thread, chunk, thread.dated))
    return partials
  }

  async finish<Result>(whole: Result, shrink: (result: Result) => Result | undefined): Promise<void> {
    const { replies, thread } = this
    const fitting = (result: Result | undefined): Draft => {
      if (result === undefined) throw new Problem('invalid', 'the result does not fit in an event; ask for less')
      const draft = resultDraft(thread.request, JSON.stringify(result))
      return replies.fits(thread, draft) ? draft : fitting(shrink(result))
    }
    const draft = fitting(whole)

    const partials = await this.signedChunks()
    const answer = await replies.sign(thread, draft)
    const success = await replies.feedback(thread, { status: 'success' })
    await replies.finish(thread, 'done', answer, [...partials, answer, success])
  }
}
