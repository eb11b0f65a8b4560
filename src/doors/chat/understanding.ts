// What a person means by a message, by plain rules.
import type { Job } from '../../jobs/job.js'
import { readNip05 } from '../../people/nip05.js'
import { isSlipFor } from '../../runtime/suggest.js'
import { CLIENT_MARK, type Command, jobNamed, readCommand, wordsOf } from './command.js'
import { COURTESY_AFTER, COURTESY_BEFORE, FILLERS, GREETING, PHRASES, REMARKS, WISH } from './phrases.js'

export type Remark = keyof typeof REMARKS | 'greeting' | 'unknown'

export interface Wish {
  command: Command
  /** `sure`: they wrote the command. `likely`: other words for it, or a slip. `possible`: only a hint of it. */
  certainty: 'sure' | 'likely' | 'possible'
}

const SEPARATOR = /^[\s,.!:;—–-]+/
/** A sentence's end, and the faces after it. */
const ENDING = /(?:[\s,.!?…\p{Extended_Pictographic}\p{Emoji_Modifier}\p{Cf}]|\uFE0F|[:;]-?[)D])+$/u
const KEY = /^(?:nostr:|@)?(?:npub|nprofile)1\w{50,}$/i
const RELAY = /^(?:wss?:\/\/\S+|(?:[a-z0-9-]+\.)+[a-z]{2,}(?::\d+)?\/?|(?:[\d.]+|localhost):\d+\/?)$/i
/** A URL, an address, a param, a key or an id: no word of a language. */
const ARGUMENT = /\w[.:@=]\S|^\w{50,}$|^localhost$/

/** Without the words of `patterns` at its start, unless they are all of it. */
function withoutOpeners(text: string, patterns: RegExp[]): string {
  for (const pattern of patterns) {
    const after = text.replace(pattern, '')
    // "ok.example.com" begins with no courtesy.
    const rest = after !== text && /^[,.!:;—–-]*\s/.test(after) ? after.replace(SEPARATOR, '') : ''
    if (rest) return withoutOpeners(rest, patterns)
  }
  return text
}

function withoutCourtesy(text: string): string {
  const bare = text.replace(ENDING, '')
  const rest = bare.replace(COURTESY_AFTER, '')
  return rest !== bare && /\S[\s,]+$/.test(rest) ? withoutCourtesy(rest) : bare
}

function nearlyNamed(verb: string, jobs: readonly Job[]): Job | undefined {
  const words = jobs.flatMap(({ name }) => [name, name.split('-')[0] ?? ''])
  const meant = words.find((word) => isSlipFor(verb.toLowerCase(), word))
  return meant === undefined ? undefined : jobNamed(meant, jobs)
}

/** A command with a slip in its name, or a sentence's words around its inputs. */
function readLoosely(text: string, jobs: readonly Job[], sender: string): Command | undefined {
  const [verb = '', ...words] = wordsOf(text)
  const job = jobNamed(verb, jobs) ?? nearlyNamed(verb, jobs)
  if (!job || job.name === 'admin') return undefined
  if (job.takesText) return readCommand(text.replace(verb, job.name), jobs)
  const given = words.filter((word) => !FILLERS.has(word.toLowerCase()))
  if (!given.every((word) => ARGUMENT.test(word))) return undefined
  const meansOwn = job.maxRelays && !job.writesForCustomer && /\bmy relays?\b/i.test(text)
  const own = meansOwn && given.every((word) => word.includes('=')) ? [sender] : []
  return readCommand([job.name, ...own, ...given].join(' '), jobs)
}

function guess(text: string, jobs: readonly Job[], sender: string): Wish | undefined {
  const asked = withoutOpeners(text, [WISH, COURTESY_BEFORE])
  const [pattern, words = ''] = PHRASES.find(([phrase]) => phrase.test(asked)) ?? []
  const command = readLoosely(pattern ? asked.replace(pattern, words) : asked, jobs, sender)
  if (command) return { command, certainty: 'likely' }

  const [first = '', ...others] = wordsOf(asked)
  const isPerson = others.length === 0 && (KEY.test(first) || readNip05(first) !== undefined)
  const verb = isPerson ? 'backup' : [first, ...others].every((word) => RELAY.test(word)) ? 'check' : undefined
  const hinted = verb && readCommand(`${verb} ${asked}`, jobs)
  return hinted ? { command: hinted, certainty: isPerson ? 'possible' : 'likely' } : undefined
}

export function understand(message: string, jobs: readonly Job[], sender: string): Wish | Remark {
  const typed = message.replace(CLIENT_MARK, '').replaceAll('’', "'").replace(/\s+/g, ' ').trim()
  const opened = withoutOpeners(typed.replace(ENDING, ''), [GREETING, COURTESY_BEFORE])
  const text = withoutCourtesy(opened)
  const remark = Object.entries(REMARKS).find(([, pattern]) => pattern.test(opened) || pattern.test(text))
  if (remark) return remark[0] as Remark
  if (text === '') return typed.startsWith('?') ? 'help' : 'unknown'
  if (text.replace(GREETING, '') === '') return 'greeting'

  const written = readCommand(text, jobs)
  const isPlain = written?.job.takesText
    ? !/^\S+ for ./i.test(text)
    : written?.inputs.every(({ value }) => ARGUMENT.test(value)) && !typed.endsWith('?')
  const guessed = isPlain ? undefined : guess(text, jobs, sender)
  if (guessed) return guessed
  // A search for "please" or "C++!" is for just that.
  const isCut = written?.job.takesText && (text === opened || written.inputs[0]?.value === '')
  const command = (isCut && readCommand(withoutOpeners(typed, [GREETING, COURTESY_BEFORE]), jobs)) || written
  // The job names what is wrong with its inputs. Among a sentence's words, that would be no help.
  const isSentence = !isPlain && written?.inputs.some(({ value }) => FILLERS.has(value.toLowerCase()))
  return command && !isSentence ? { command, certainty: 'sure' } : 'unknown'
}
