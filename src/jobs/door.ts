// All that the runner knows of the ways in. A door makes a call, and supplies the channel on which it is answered.
import type { NostrEvent } from '../nostr/event.js'
import type { Order } from '../nostr/job-request.js'
import type { Problem } from '../runtime/problem.js'
import type { LimitMet } from '../shares/limit.js'
import type { Call, StoredCall } from '../store/jobs/jobs.js'
import type { Destination, Publication } from '../store/publishing/outbox.js'
import type { Contact, Job, JobCall, Lines } from './job.js'

export type { Call, Contact, StoredCall }

export interface Door<Abilities = never> {
  /** Stored with each call, so that any process answers by the door that it came in by. Never change one. */
  readonly name: string
  /** Those that can be asked for here. */
  readonly jobs: readonly Job<Abilities>[]
  /** Called anew for each piece of work on the call. If it rejects, that piece is tried again. */
  open(call: StoredCall): Promise<ReplyChannel>
  /** Reads a result back for a job that builds on it. A door that answers in words has none. */
  resultIn?(call: StoredCall, answer: NostrEvent): Promise<unknown>
}

/** Signed and addressed, but not sent: the runner stores it, unless the job has had its answer. */
export interface Reply {
  event: NostrEvent
  /** `event` and whatever goes with it, in the order in which they are to be sent. */
  publications: Publication[]
}

/** Word that work has begun, which is given only if the job has not ended within `afterMs`. */
export interface Acknowledgement {
  afterMs: number
  /** `progress` is the latest that was held back meanwhile. */
  send(progress?: string): Promise<void>
}

/** Charges the customer for events of these sizes, or says which limit has no room for them. */
export type Prepay = (sizes: number[], relays: readonly Destination[]) => Promise<LimitMet | undefined>

/** The bot's side of one call. */
export interface ReplyChannel {
  /** When the customer stops waiting. */
  readonly expiresAt?: number
  /** Undefined if the call can no longer be decrypted: nothing private may be sent then. */
  readonly contact?: Contact
  /** Of the latest reply. The runner stores it, and gives it back as the call's `dated`. */
  readonly dated: number
  /** What is asked. Throws a Problem if that cannot be told. */
  order(job: Job): Omit<Order, 'relays'>
  begin(job: Job, isPaid: boolean): Promise<Acknowledgement | undefined>
  /** Best effort. */
  progress(text: string): Promise<void>
  /** Sent at once, also by a door that holds progress back. */
  announce(lines: Lines): Promise<void>
  /** Keeps them for `interim` or `answer`, which they lead, if `prepay` allows. */
  sendLines(
    pages: AsyncIterable<string[]>,
    isGzip: boolean,
    prepay: Prepay,
  ): ReturnType<JobCall<unknown, unknown>['sendLines']>
  askPayment(invoice: { millisats: number; bolt11: string }): Promise<Reply>
  /** What has to go out when the job gives its worker back. */
  interim(): Promise<Publication[]>
  answer(job: Job, params: Record<string, unknown>, result: unknown): Promise<Reply>
  fail(problem: Problem): Promise<Reply>
  /** For a program, after the answer: something that the job goes on watching has changed. */
  news(summary: string, content: string): Promise<Publication[]>
}
