import type { Config } from '../../config/schema.js'
import type { Job, Lines } from '../../jobs/job.js'
import type { Order } from '../../nostr/job-request.js'
import { Problem } from '../../runtime/problem.js'
import { suggest } from '../../runtime/suggest.js'
import { plainText } from '../../runtime/text.js'
import { listed, sats } from '../../runtime/wording.js'
import { pageUrlOf } from '../nip90/announcements.js'

/** Some clients put a Markdown comment before a message. */
export const CLIENT_MARK = /^\[\/\/\]: # \([^)]*\)/
/** What a phone's keyboard or a sentence leaves around a word. */
const PUNCTUATION = /^["“'‘<(]+|["”'’>).,!?]+$/g

const MENTION_MARK = /^@(?=npub1|nprofile1)/i

export interface Command extends Pick<Order, 'inputs' | 'params'> {
  job: Job
}

export const wordsOf = (text: string): string[] =>
  text
    .split(/[\s\p{Cf}]+/u)
    .map((word) => word.replace(PUNCTUATION, ''))
    .filter(Boolean)

/** By its name, or the first word of that. */
export function jobNamed(word: string, jobs: readonly Job[]): Job | undefined {
  const verb = word.toLowerCase().replace(/^\/|:$/g, '')
  return jobs.find(({ name }) => name === verb) ?? jobs.find(({ name }) => name.startsWith(`${verb}-`))
}

/** A job's name or its first word, then its inputs and `name=value` params. Undefined for anything else. */
export function readCommand(text: string, jobs: readonly Job[]): Command | undefined {
  const message = text.replace(CLIENT_MARK, '')
  const [first = '', ...words] = wordsOf(message)
  const job = jobNamed(first, jobs)
  if (!job) return undefined
  if (job.takesText) {
    const value = message.slice(message.indexOf(first) + first.length).trim()
    return { job, inputs: [{ value, type: 'text' }], params: { ...job.messageParams } }
  }

  const inputs: Command['inputs'] = []
  const params = new Map<string, string[]>()
  for (const word of words) {
    const [, name, value = ''] = /^([a-z][a-z_-]*)=(.*)$/i.exec(word) ?? []
    const key = name?.toLowerCase().replaceAll('-', '_')
    if (key) params.set(key, [...(params.get(key) ?? []), value])
    else inputs.push({ value: word.replace(MENTION_MARK, ''), type: 'text' })
  }
  // "find me a good relay" is a sentence, and to ignore its words would answer something else.
  if (inputs.length > 0 && job.input.description === 'none') return undefined
  return { job, inputs, params: { ...job.messageDefaults, ...job.messageParams, ...Object.fromEntries(params) } }
}

/** What `readCommand` reads back. A param that was typed is a list, and one that every message has is not. */
export function commandText({ job, inputs, params }: Command): string {
  const typed = Object.entries(params).flatMap(([name, values]) =>
    Array.isArray(values) ? values.map((value) => `${name}=${value}`) : [],
  )
  return [job.name, ...inputs.map(({ value }) => value), ...typed].join(' ')
}

/** A NIP-90 client sends params of its own, which are ignored. From a person, an unknown one is a slip, as is a value that a message cannot have. */
export function refuseUnknownParams(job: Job, params: Order['params']): void {
  for (const [name, value] of Object.entries(job.messageParams ?? {})) {
    if (String(params[name] ?? value).toLowerCase() === value) continue
    throw new Problem('invalid', `${name}: in a message it is always ${value}; leave it out`)
  }
  const known = Object.keys(job.params.shape)
  const unknown = Object.keys(params).find((name) => !known.includes(name))
  if (unknown === undefined) return
  const advice = known.length > 0 ? suggest(unknown.slice(0, 40), known) : `${job.name} has none`
  throw new Problem('invalid', `there is no option "${plainText(unknown, 40)}"; ${advice}`)
}

export function helpLines(jobs: readonly Job[], config: Config): Lines {
  const price = ({ name }: Job): string => (config.dvm.prices[name] ? ` (${sats(config.dvm.prices[name])})` : '')
  const others = jobs.filter(({ example, name }) => !example && name !== 'admin').map((job) => job.name + price(job))
  return [
    'I am a bot that looks after Nostr relays. You can write:',
    '',
    ...jobs.flatMap((job) => (job.example ? [`• ${job.example[0]}`, `   ${job.example[1]}${price(job)}`] : [])),
    '',
    others.length > 0 && `I also know ${listed(others)}.`,
    'Plain words work too, such as "back up my notes".',
    pageUrlOf(config),
  ]
}
