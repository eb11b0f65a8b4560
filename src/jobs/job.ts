import type { z } from 'zod'
import type { Cipher } from '../nostr/signer.js'
import type { LimitMet } from '../shares/limit.js'
import type { Standing } from '../shares/standing.js'

/** Counts that a job keeps across its starts. */
export type Notes = Record<string, number>

/** How to reach the customer by direct message. */
export interface Contact {
  cipher: Cipher
  /** Relays that they are known to use. */
  cameBy: string[]
}

/** What a running job knows of its request, free of how that travelled. */
export interface JobCall<Input, Params> {
  id: string
  customer: string
  standing: Standing
  input: Input
  params: Params
  /** Relays that a person, event or job in the input named beyond the most that the job takes. */
  omitted: number
  /** The MIME type that the customer asked for. */
  output?: string
  /** Seconds since the date of the request. */
  age: number
  /** The request was encrypted: its input must not be logged or published. */
  isPrivate: boolean
  /** Aborts on cancellation, expiry or shutdown, and when a long job gives its worker to another. */
  signal: AbortSignal
  /** A job that gave its worker away starts again with what it had written here. */
  notes: Notes
  /** Tells the customer how far it is. Call it as often as you like: it is sent every few seconds at most. */
  progress(text: string): void
  /** Tells the customer what is about to be done, by any door, and resolves once that is on its way. */
  announce(lines: Lines): Promise<void>
  /** For a job that will write to its customer later. */
  contact?: Contact
  /** For a relay that was not known in time for `targets`: counts a dial of its host, or says that none is left. */
  mayDial(url: string): boolean
  /**
   * Sends lines ahead of the result, and says in how many events. Nothing is sent if they are too many for any answer
   * (undefined), or for what the customer has left of a limit.
   */
  sendLines(pages: AsyncIterable<string[]>, isGzip: boolean): Promise<number | LimitMet | undefined>
}

/** A relay that a job will dial. Dials with the same `sharedAs` in one minute count as one. */
export interface Target {
  url: string
  sharedAs?: string
}

/** In place of a result, while the work goes on without a worker. The job's `resume` is then asked now and again. */
export class Later<Result> {
  constructor(
    /** It is stored in the queue, as JSON. */
    readonly soFar: Result,
    readonly progress: string,
  ) {}
}

/** The lines of a message. An empty one parts paragraphs, and what is no string is left out. */
export type Lines = (string | false | null | undefined)[]

/** What the wording of a result may draw on. */
export interface Reader<Params> {
  customer: string
  params: Params
  /** The status page, ending in a slash, where it is public. */
  pageUrl: string | undefined
  /** The relays by which the bot reaches this reader. */
  reachedBy: string[]
}

export interface Job<Abilities = never, Input = unknown, Params extends z.ZodObject = z.ZodObject, Result = unknown> {
  name: string
  kind: number
  about: string
  /** Each has workers of its own: `quick` reads the database, `check` dials briefly, `sync` may take half an hour. */
  lane: 'quick' | 'check' | 'sync'
  /** Parses the `i` tags, given as `{value, type}`. Its description is shown as help. */
  input: z.ZodType<Input>
  /** Set when the inputs are relay URLs, to the most it takes. People, events and jobs are then resolved to URLs. */
  maxRelays?: number
  /** A person stands for their write relays only, and no input stands for the customer. */
  writesForCustomer?: boolean
  /** It adds to the archive, so its heartbeat says when that has no room for any customer. */
  needsRoom?: boolean
  params: Params
  result: z.ZodType<Result>
  /** In millisats, where that depends on the params. Default: its name's in `prices`. */
  price?(params: z.output<Params>, prices: Record<string, number>): number | undefined
  /** For the guard and the limits on each host, which are applied before any payment. */
  targets?(input: Input, params: z.output<Params>): Target[]
  /** Throws the Problem that `run` would, where that can be known before any payment. */
  precheck?(
    call: Pick<JobCall<Input, z.output<Params>>, 'id' | 'customer' | 'input' | 'params'>,
    abilities: Abilities,
  ): unknown
  /** Throws a Problem to refuse. It runs again if the process dies before the result is stored. */
  run(call: JobCall<Input, z.output<Params>>, abilities: Abilities): Promise<Result | Later<NoInfer<Result>>>
  resume?(id: string, soFar: Result, abilities: Abilities): Promise<Result | Later<NoInfer<Result>>>
  /** A smaller form of a result that does not fit in an event. It is applied until one does. */
  shrink?(result: Result, params: z.output<Params>): Result | undefined
  /** A direct message that asks for it, and what that gets in a few words. The help leads with the jobs that have one. */
  example?: [message: string, gets: string]
  /** What it does cannot be undone, so a message that only seems to ask for it is asked about first. */
  isIrreversible?: boolean
  /** All that follows its name in a direct message is its one input, as it was typed. */
  takesText?: boolean
  /** Params that a direct message always has. One that writes another value is refused. */
  messageParams?: Record<string, string>
  /** Params that a direct message has, unless it writes another value. */
  messageDefaults?: Record<string, string>
  /** The result as a direct message, short and in plain words. Without it, the result's fields are listed. */
  say?(result: Result, reader: Reader<z.output<Params>>): Lines
  /** The command that a "yes" to that message will stand for, such as the job itself after its preview. */
  offer?(result: Result, reader: Reader<z.output<Params>>): string | undefined
}

/** In millisats. */
export function priceOf(job: Job, params: Record<string, unknown>, prices: Record<string, number>): number | undefined {
  return job.price ? job.price(params, prices) : prices[job.name]
}
