import { z } from 'zod'
import type { Config } from '../../config/schema.js'
import type { Draft } from '../../nostr/job-reply.js'
import { publicUrl } from '../../runtime/secrets.js'
import type { Job } from './job.js'

export const HEARTBEAT_SECONDS = 300
/** On the bot's kind 0 and 10002, which tells them from ones that a person published with the same key. */
export const OWN_MARK = ['client', 'Relaysonde']

const ABOUT = 'I find Nostr relays, check them and archive their events. Send me a NIP-90 job.'

const handlerId = (job: Job): string => `relaysonde-${job.name}`

export interface ParamSummary {
  required: boolean
  description?: string
  default?: unknown
  values?: unknown[]
}

/** A job's parameters, for `nip90Params` and for `ask --help`. */
export function describeParams(job: Job): Record<string, ParamSummary> {
  const summary = (schema: z.ZodType): ParamSummary => {
    const absent = schema.safeParse(undefined)
    const { enum: values } = z.toJSONSchema(schema, { unrepresentable: 'any' })
    return { required: !absent.success, description: schema.description, default: absent.data, values }
  }
  return Object.fromEntries(Object.entries(job.params.shape).map(([name, schema]) => [name, summary(schema)]))
}

/** Kinds 0 and 10002. */
export function identityDrafts({ profile, nostr, http }: Config, lud16: string | undefined): Draft[] {
  const { name, about, picture } = profile
  const metadata = { name, about: about ?? ABOUT, picture: picture ?? undefined, lud16, bot: true }
  const relays = [...nostr.relays, ...(http.public_url ? [http.public_url.replace(/^http/, 'ws')] : [])]
  return [
    { kind: 0, tags: [OWN_MARK], content: JSON.stringify(metadata) },
    { kind: 10_002, tags: [...relays.map((url) => ['r', publicUrl(url)]), OWN_MARK], content: '' },
  ]
}

/** NIP-89. */
export function handlerDraft(job: Job, { profile, dvm }: Config): Draft {
  const picture = profile.picture ?? undefined
  const content = {
    name: `${profile.name}: ${job.name}`,
    about: job.about,
    picture,
    image: picture,
    amount: dvm.prices[job.name] ? String(dvm.prices[job.name]) : 'free',
    encryptionSupported: true,
    nip90Params: describeParams(job),
  }
  const tags = [
    ['d', handlerId(job)],
    ['k', String(job.kind)],
  ]
  return { kind: 31_990, tags, content: JSON.stringify(content) }
}

export function heartbeatDraft(job: Job, at: number): Draft {
  const tags = [
    ['d', handlerId(job)],
    ['status', 'online'],
    ['expiration', String(at + 3 * HEARTBEAT_SECONDS)],
  ]
  return { kind: 11_998, tags, content: '' }
}
