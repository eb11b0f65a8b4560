import { randomBytes } from 'node:crypto'
import { generateSecretKey } from 'nostr-tools/pure'
import type { z } from 'zod'
import { jobs } from '../../handlers/index.js'
import { buildConfig } from '../config/load.js'
import type { Config } from '../config/schema.js'
import { Dialer } from '../net/dialer.js'
import type { NostrEvent } from '../nostr/event.js'
import { FEEDBACK_KIND, RESULT_KIND_OFFSET } from '../nostr/job-reply.js'
import { type JobInput, orderTags } from '../nostr/job-request.js'
import { localSigner } from '../nostr/local-signer.js'
import type { Cipher, Signer } from '../nostr/signer.js'
import { now } from '../runtime/clock.js'
import { PROBLEM_CODES, Problem } from '../runtime/problem.js'
import { suggest } from '../runtime/suggest.js'
import { Chunks } from './chunks.js'
import { sendRequest } from './send-request.js'

type AnyJob = (typeof jobs)[number]
export type JobName = AnyJob['name']
export type JobResult<Name extends JobName> = z.output<Extract<AnyJob, { name: Name }>['result']>
type ParamValue = string | number | boolean | (string | number)[]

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

export interface AskOptions {
  /** Relays on which the provider listens. */
  relays: string[]
  /** The provider's public key, as hex. Without it the first answer from anyone is taken. */
  provider?: string
  /** A string is sent as text. */
  inputs?: (string | JobInput)[]
  params?: Record<string, ParamValue>
  /** `application/x-ndjson` makes `sync-range` send the events too. */
  output?: string
  /** Needs `provider`. */
  encrypt?: Cipher
  /** The customer's key. Default: a new one. */
  secretKey?: Uint8Array
  /** How long to wait for the first reply, and for missing chunks. Default 30 s. In between, only `signal` ends it. */
  patienceMs?: number
  /** Aborting cancels the job. */
  signal?: AbortSignal
  onFeedback?(feedback: Feedback): void
  /** Goes on calling `onFeedback` after the result, until `signal` aborts and so cancels it: for `watch-relay`. */
  follow?: boolean
  /** Proxies and name servers. Default: none, and the system's. */
  network?: Config['network']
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

export function jobNamed(name: string): AnyJob {
  const job = jobs.find((known) => known.name === name)
  if (!job)
    throw new Problem(
      'invalid',
      `no such job; ${suggest(
        name,
        jobs.map((known) => known.name),
      )}`,
    )
  return job
}

async function signRequest(kind: number, options: AskOptions, signer: Signer): Promise<NostrEvent> {
  const { provider, encrypt, output } = options
  const inputs = (options.inputs ?? []).map((input) =>
    typeof input === 'string' ? { value: input, type: 'text' } : input,
  )
  const params = Object.fromEntries(
    Object.entries(options.params ?? {}).map(([key, value]) => [key, [value].flat().map(String)]),
  )
  const order = orderTags({ inputs, params, output })
  // Without the nonce, asking twice within a second would be one event, and so one job.
  const tags = [...(provider ? [['p', provider]] : []), ['nonce', randomBytes(4).toString('hex')]]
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

/** Sends a job and resolves to its verified answer. A refusal rejects with a `Problem` that has the provider's code. */
export async function ask<Name extends JobName>(name: Name, options: AskOptions): Promise<Answer<Name>> {
  const job = jobNamed(name)
  const { encrypt, onFeedback } = options
  const signer = localSigner(options.secretKey ?? generateSecretKey())
  const request = await signRequest(job.kind, options, signer)
  const kinds = [job.kind + RESULT_KIND_OFFSET, FEEDBACK_KIND]
  const chunks = new Chunks()
  let answer: Answer<Name> | undefined

  const dialer = new Dialer(options.network ?? buildConfig([]).network)
  return sendRequest({ ...options, dialer, signer, request, kinds }, async (event, expectMore) => {
    const isEncrypted = encrypt && event.tags.some(([tag]) => tag === 'encrypted')
    const content = isEncrypted ? await signer.decrypt(encrypt, event.pubkey, event.content) : event.content
    if (event.kind !== FEEDBACK_KIND) {
      // Only checked, not parsed, so that fields from a later version of the bot are kept.
      const result = JSON.parse(content)
      if (!job.result.safeParse(result).success) throw new Problem('unavailable', `the answer is not a ${name} result`)
      answer ??= { result, event, request }
    } else if (!chunks.add(event, content)) {
      const feedback = readFeedback(event, content)
      if (feedback.status === 'error') throw problemOf(feedback.info)
      onFeedback?.(feedback)
    }
    const { delivery } = (answer?.result ?? {}) as JobResult<'sync-range'>
    if (!answer || !delivery || !('digest' in delivery)) return answer
    const events = chunks.assemble(answer.event.pubkey, delivery)
    if (events) return { ...answer, events }
    expectMore(new Problem('unavailable', `not all of the ${delivery.chunks} chunks arrived; ask on another relay`))
    return undefined
  })
}
