import { bytesToHex, randomBytes } from '@noble/hashes/utils.js'
import type { NostrEvent } from '../nostr/event.js'
import { FEEDBACK_KIND, RESULT_KIND_OFFSET } from '../nostr/job-reply.js'
import { type JobInput, orderTags } from '../nostr/job-request.js'
import { readPubkey } from '../nostr/nip19.js'
import { normalizeRelayUrl } from '../nostr/relay-url.js'
import { holdsNsec, ownersOfHex } from '../nostr/secret-keys.js'
import type { Cipher } from '../nostr/signer.js'
import { now } from '../runtime/clock.js'
import { messageOf, PROBLEM_CODES, Problem } from '../runtime/problem.js'
import { suggest } from '../runtime/suggest.js'
import { Chunks } from './chunks.js'
import { type CustomerSigner, customerSigner, keySigner, type UserSigner } from './customer-signer.js'
import { JOB_TABLE, type JobName, type JobParams, type JobResult } from './job-table.js'
import { type Platform, sendRequest, unlessAborted } from './send-request.js'

export interface Feedback {
  status: string
  /** For a person. */
  info: string
  /** Decrypted. */
  content: string
  /** With `payment-required`. */
  invoice?: { millisats: number; bolt11?: string }
  event: NostrEvent
}

export interface AskOptions<Name extends JobName = JobName> {
  /** Relays on which the provider listens, as URLs or bare hosts. */
  relays: string[]
  /** The provider's public key, as an npub, nprofile or hex. Without it the first answer from anyone is taken. */
  provider?: string
  /** A string is sent as text. */
  inputs?: (string | JobInput)[]
  params?: JobParams<Name>
  /** `application/x-ndjson` makes `sync-range` send the events too. */
  output?: string
  /** Needs `provider`. */
  encrypt?: Cipher
  /** The customer, as a NIP-07 or NIP-46 signer. */
  signer?: UserSigner
  /** The customer's key, where there is no `signer`. Default: a new one. */
  secretKey?: Uint8Array
  /** How long to wait for the first reply, and for missing chunks. Default 30 s. In between, only `signal` ends it. */
  patienceMs?: number
  /** Aborting cancels the job. */
  signal?: AbortSignal
  /** The signed request, just before it is sent. Keep it to `resume`. */
  onRequest?(request: NostrEvent): void
  /** An earlier request, to go on waiting for its answer in place of making a new one. Only `signal` ends that wait. */
  resume?: NostrEvent
  onFeedback?(feedback: Feedback): void
  /** Goes on calling `onFeedback` after the result, until `signal` aborts and so cancels it: for `watch-relay`. */
  follow?: boolean
  /** A relay sent a reply that is forged, or not the provider's to this request. */
  onIgnored?(): void
}

export interface Answer<Name extends JobName> {
  result: JobResult<Name>
  /** The result as the provider signed it. Its signature has been checked. */
  event: NostrEvent
  request: NostrEvent
  /** Those that `output` asked for, checked against the result's digest. */
  events?: NostrEvent[]
  /** With `follow`: resolves when `signal` has aborted and the watch has been cancelled. */
  followed?: Promise<void>
}

/** Sends a job and resolves to its verified answer. It rejects only with a `Problem`; a refusal has the provider's code. */
export type Ask = <Name extends JobName>(name: Name, options: AskOptions<NoInfer<Name>>) => Promise<Answer<Name>>

export function jobName(name: string): JobName {
  if (Object.hasOwn(JOB_TABLE, name)) return name as JobName
  throw new Problem('invalid', `no such job; ${suggest(name, Object.keys(JOB_TABLE))}`)
}

/** A whole URL is dialled as it is written: its final slash or its query may matter to the relay. */
function readRelay(text: string): string {
  if (/^wss?:\/\//i.test(text) && URL.canParse(text)) return text
  const parsed = normalizeRelayUrl(text, 'typed')
  if ('url' in parsed) return parsed.url
  throw new Problem('invalid', `relays: not a relay URL: ${parsed.reason}`)
}

function readRoute({ relays, provider }: AskOptions): Pick<AskOptions, 'relays' | 'provider'> {
  if (!Array.isArray(relays) || relays.length === 0) throw new Problem('invalid', 'name a relay to send the job to')
  const pubkey = provider ? readPubkey(provider.trim()) : undefined
  if (provider && !pubkey) throw new Problem('invalid', 'provider: write a public key as an npub or 64 hex digits')
  return { relays: [...new Set(relays.map(readRelay))], provider: pubkey }
}

async function signRequest(kind: number, options: AskOptions, signer: CustomerSigner): Promise<NostrEvent> {
  const { provider, encrypt, output } = options
  const inputs = (options.inputs ?? []).map((input) =>
    typeof input === 'string' ? { value: input, type: 'text' } : input,
  )
  const params = Object.fromEntries(
    Object.entries(options.params ?? {}).flatMap(([key, value]) =>
      value === undefined ? [] : [[key, [value].flat().map(String)]],
    ),
  )
  const order = orderTags({ inputs, params, output })
  // Without the nonce, asking twice within a second would be one event, and so one job.
  const tags = [...(provider ? [['p', provider]] : []), ['nonce', bytesToHex(randomBytes(4))]]
  if (!encrypt) return signer.sign({ kind, created_at: now(), tags: [...order, ...tags], content: '' })
  if (!provider) throw new Problem('invalid', "an encrypted request needs the provider's public key")
  const content = await signer.encrypt(encrypt, provider, JSON.stringify(order))
  return signer.sign({ kind, created_at: now(), tags: [...tags, ['encrypted']], content })
}

function readFeedback(event: NostrEvent, content: string): Feedback {
  const [, status = '', shown = ''] = event.tags.find(([name]) => name === 'status') ?? []
  const [, millisats, bolt11] = event.tags.find(([name]) => name === 'amount') ?? []
  const info = status === 'partial' ? shown : content || shown
  return { status, info, content, event, invoice: millisats ? { millisats: Number(millisats), bolt11 } : undefined }
}

function problemOf(info: string): Problem {
  const code = PROBLEM_CODES.find((known) => info.startsWith(`${known}: `))
  return new Problem(code ?? 'unavailable', code ? info.slice(code.length + 2) : info)
}

/** Whether a result has its job's shape. It is only checked, so that fields from a later version of the bot are kept. */
type Fits = (name: JobName, result: object) => boolean

const hasFields: Fits = (name, result) => JOB_TABLE[name].fields.every((field) => field in result)

/** What the caller's own code throws is kept as the cause. */
function calling<Args extends unknown[]>(callback?: (...args: Args) => void): (...args: Args) => void {
  return (...args) => {
    try {
      callback?.(...args)
    } catch (cause) {
      throw new Problem('unavailable', messageOf(cause), { cause })
    }
  }
}

const secretKeyProblem = (): Problem =>
  new Problem(
    'invalid',
    'that holds a secret key, so nothing was sent. Give it to no bot or page; what they need is your npub',
  )

async function answerTo(platform: Platform, fits: Fits, name: JobName, given: AskOptions): Promise<Answer<JobName>> {
  const { kind } = JOB_TABLE[jobName(name)]
  const options = { ...given, ...readRoute(given), onIgnored: calling(given.onIgnored) }
  const { encrypt } = options
  const signer = customerSigner(options.signer ?? keySigner(options.secretKey), platform.verified)
  const asked = JSON.stringify([options.inputs, options.params, options.output])
  if (holdsNsec(asked)) throw secretKeyProblem()
  const request = options.resume ?? (await unlessAborted(signRequest(kind, options, signer), options.signal))
  // Only now is it known who asks.
  if (ownersOfHex(asked).includes(request.pubkey)) throw secretKeyProblem()
  calling(options.onRequest)(request)
  const chunks = new Chunks(platform.verified)
  let answer: Answer<JobName> | undefined

  const read = async (event: NostrEvent, expectMore: (otherwise: Problem) => void): Promise<typeof answer> => {
    const isEncrypted = encrypt && event.tags.some(([tag]) => tag === 'encrypted')
    const content = isEncrypted ? await signer.decrypt(encrypt, event.pubkey, event.content) : event.content
    if (event.kind !== FEEDBACK_KIND) {
      const result = JSON.parse(content)
      if (!fits(name, Object(result))) throw new Problem('unavailable', `the answer is not a ${name} result`)
      answer ??= { result, event, request }
    } else if (!chunks.add(event, content)) {
      const feedback = readFeedback(event, content)
      if (feedback.status === 'error') throw problemOf(feedback.info)
      calling(options.onFeedback)(feedback)
    }
    const { delivery } = (answer?.result ?? {}) as JobResult<'sync-range'>
    if (!answer || !delivery || !('digest' in delivery)) return answer
    const events = await chunks.assemble(answer.event.pubkey, delivery)
    if (events) return { ...answer, events }
    expectMore(new Problem('unavailable', `not all of the ${delivery.chunks} chunks arrived; ask on another relay`))
    return undefined
  }
  const kinds = [kind + RESULT_KIND_OFFSET, FEEDBACK_KIND]
  return sendRequest(platform, { ...options, signer, request, kinds }, read).catch((error) => {
    throw asProblem(error, 'unavailable', "the provider's reply cannot be read")
  })
}

function asProblem(error: unknown, code: Problem['code'], what: string): Problem {
  return error instanceof Problem ? error : new Problem(code, `${what}: ${messageOf(error)}`)
}

export function askOn(platform: Platform, fits: Fits = hasFields): Ask {
  const ask = (name: JobName, options: AskOptions): Promise<Answer<JobName>> =>
    answerTo(platform, fits, name, options).catch((error) => {
      throw asProblem(error, 'invalid', 'the options cannot be read')
    })
  return ask as Ask
}
