import { z } from 'zod'
import { publicRelayUrl } from '../../config/public-relay.js'
import type { Config } from '../../config/schema.js'
import type { Job } from '../../jobs/job.js'
import { isUnlisted, listedHomeRelays } from '../../net/unlisted.js'
import type { Draft } from '../../nostr/job-reply.js'
import { MESSAGE_RELAY_LIST } from '../../nostr/relay-list.js'
import { publicUrl } from '../../runtime/secrets.js'

export const HEARTBEAT_SECONDS = 300
/** On the bot's kind 0, 10002 and 10050, which tells them from ones that a person published with the same key. */
export const OWN_MARK = ['client', 'Relaysonde']

const ABOUT = 'I find Nostr relays, check them and archive their events.'

export const HANDLER_KIND = 31_990

export const handlerId = (job: Pick<Job, 'name'>): string => `relaysonde-${job.name}`

/** `admin` is of no use to anyone where the config names no admin, nor a search where that is off. */
export function advertised<Offered extends Pick<Job, 'name'>>(jobs: readonly Offered[], config: Config): Offered[] {
  const { admin, search } = config
  return jobs.filter(({ name }) =>
    name === 'admin' ? admin.allowed_pubkeys.length > 0 : search.enabled || !name.startsWith('search'),
  )
}

/** The status page, where it is public. */
export function pageUrlOf({ http }: Config): string | undefined {
  return http.public_url ? publicUrl(http.public_url).replace(/^ws/, 'http').replace(/\/*$/, '/') : undefined
}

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

function relaysOf(config: Config): string[] {
  return [listedHomeRelays(config).map(publicUrl), publicRelayUrl(config) ?? []].flat()
}

/** Where the monitor's reports go. Amethyst and nostr.watch look for them on their author's write relays. */
export function reportRelays(config: Config): string[] {
  return config.monitor.enabled ? config.nostr.nip66_relays.filter((url) => !isUnlisted(config, url)) : []
}

function relayListTags(config: Config): string[][] {
  const both = relaysOf(config)
  const written = reportRelays(config)
    .map(publicUrl)
    .filter((url) => !both.includes(url))
  return [...both.map((url) => ['r', url]), ...written.map((url) => ['r', url, 'write']), OWN_MARK]
}

/** Kind 10050. An empty one says that messages are no longer read. */
export function inboxDraft(config: Config, takesMessages: boolean): Draft {
  const relays = takesMessages ? relaysOf(config) : []
  return { kind: MESSAGE_RELAY_LIST, tags: [...relays.map((url) => ['relay', url]), OWN_MARK], content: '' }
}

/** Kinds 0 and 10002. `byMessage` are the jobs that a direct message can ask for. */
export function identityDrafts(config: Config, lud16: string | undefined, byMessage: readonly Job[]): Draft[] {
  const { profile } = config
  const examples = byMessage.flatMap(({ example }) => (example ? `"${example[0]}"` : []))
  const invitation =
    examples.length > 0 ? `Send me a direct message: ${examples.join(', ')} or "help".` : 'Send me a NIP-90 job.'
  const { name, about, picture } = profile
  const metadata = {
    name,
    about: about ?? `${ABOUT} ${invitation}`,
    picture: picture ?? undefined,
    website: pageUrlOf(config),
    nip05: profile.nip05 ?? undefined,
    lud16,
    bot: true,
  }
  return [
    { kind: 0, tags: [OWN_MARK], content: JSON.stringify(metadata) },
    { kind: 10_002, tags: relayListTags(config), content: '' },
  ]
}

/** NIP-89. */
export function handlerDraft(job: Job, config: Config): Draft {
  const { profile, dvm } = config
  const website = pageUrlOf(config)
  const input = job.input.description
  const picture = profile.picture ?? undefined
  const content = {
    name: `${profile.name}: ${job.name}`,
    // Most clients show nothing but this.
    about: input ? `${job.about} Input: ${input}.` : job.about,
    input,
    website,
    picture,
    image: picture,
    amount: dvm.prices[job.name] ? String(dvm.prices[job.name]) : 'free',
    encryptionSupported: true,
    nip90Params: describeParams(job),
  }
  const tags = [['d', handlerId(job)], ['k', String(job.kind)], ...(website ? [['web', website]] : [])]
  return { kind: HANDLER_KIND, tags, content: JSON.stringify(content) }
}

/** `noRoom` is why the archive can take nothing for a new customer, if that is so. */
export function heartbeatDraft(job: Pick<Job, 'name' | 'needsRoom'>, at: number, noRoom?: string): Draft {
  const hindrance = job.needsRoom ? noRoom : undefined
  const tags = [
    ['d', handlerId(job)],
    hindrance ? ['status', 'unavailable', hindrance] : ['status', 'online'],
    ['expiration', String(at + 3 * HEARTBEAT_SECONDS)],
  ]
  return { kind: 11_998, tags, content: '' }
}
