import { readFileSync } from 'node:fs'
import { parseDocument } from 'yaml'
import { z } from 'zod'
import { packagePath } from '../runtime/package.js'
import { codeOf, messageOf, Problem } from '../runtime/problem.js'
import { suggest } from '../runtime/suggest.js'
import { decodeText, plainText } from '../runtime/text.js'
import { type Config, configSchema } from './schema.js'

const isMapping = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

export function overlay(base: unknown, changes: unknown): unknown {
  // A key whose lines are all commented out reads as null: a section keeps its defaults, and a list becomes empty.
  if (changes === null && isMapping(base)) return base
  if (changes === null && Array.isArray(base)) return []
  if (!isMapping(base) || !isMapping(changes)) return changes
  const changed = Object.entries(changes).map(([key, value]) => [key, overlay(base[key], value)])
  return { ...base, ...Object.fromEntries(changed) }
}

function readYaml(file: string): unknown {
  let bytes: Buffer
  try {
    bytes = readFileSync(file)
  } catch (error) {
    const cause = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error)
    throw new Problem('invalid', `cannot read the config ${file}: ${cause}`)
  }
  const text = decodeText(bytes)
  if (text.includes('\ufffd')) {
    const line = text.slice(0, text.indexOf('\ufffd')).split('\n').length
    throw new Problem('invalid', `${file}: line ${line} is not UTF-8; save the file as UTF-8`)
  }
  // Text copied from a web page often has no-break spaces around its keys, which YAML takes for part of them.
  const document = parseDocument(text.replace(/(?<=^|^\s*(?:\w+:|-))[ \u00a0]+/gm, (gap) => ' '.repeat(gap.length)))
  const [error] = document.errors
  // The rest of the message quotes the line, which may hold a password.
  if (error) throw new Problem('invalid', `${file}: ${error.message.split('\n')[0]?.replace(/:$/, '')}`)
  return document.toJS()
}

function keysAt(path: PropertyKey[]): string[] {
  let schema: unknown = configSchema
  for (const step of path) {
    if (schema instanceof z.ZodArray) schema = schema.element
    else if (schema instanceof z.ZodObject) schema = schema.shape[String(step)]
    if (schema instanceof z.ZodDefault) schema = schema.unwrap()
  }
  return schema instanceof z.ZodObject ? Object.keys(schema.shape) : []
}

const TYPE_WORDS: Record<string, string> = {
  boolean: 'true or false',
  int: 'a whole number',
  number: 'a number, with no quotes or unit',
  string: 'text, in quotes',
  array: 'a list such as [a, b]',
  tuple: 'a pair such as [0, 60]',
  object: 'lines of "key: value"',
  record: 'lines of "key: value"',
}

function mend(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code === 'invalid_type') return `write ${TYPE_WORDS[issue.expected] ?? issue.expected}`
  const unit = issue.origin === 'array' ? ' item(s)' : issue.origin === 'string' ? ' character(s)' : ''
  if (issue.code === 'too_small') return `write ${issue.inclusive ? 'at least' : 'more than'} ${issue.minimum}${unit}`
  if (issue.code === 'too_big') return `write at most ${issue.maximum}${unit}`
  return undefined
}

function explain(issue: z.core.$ZodIssue): string[] {
  if (issue.code !== 'unrecognized_keys') return [`${z.core.toDotPath(issue.path) || 'top level'}: ${issue.message}`]
  return issue.keys.map(
    (key) =>
      `${z.core.toDotPath([...issue.path, plainText(key, 40)])}: unknown key; ${suggest(key, keysAt(issue.path))}`,
  )
}

/** To be unlisted makes a relay a home relay, whether or not `nostr.relays` has it too. */
function withUnlistedAtHome(config: Config): Config {
  const { relays, unlisted_relays } = config.nostr
  const plain = (url: string): string => new URL(url).href.replace(/\/$/, '')
  const more = unlisted_relays.filter((url) => !relays.map(plain).includes(plain(url)))
  return { ...config, nostr: { ...config.nostr, relays: [...relays, ...more] } }
}

/** The defaults with each of `layers` laid over them in turn. `source` names them in a refusal. */
export function buildConfig(layers: unknown[], source = 'config'): Config {
  const merged = layers.reduce(overlay, readYaml(packagePath('config', 'default.yaml')))
  const { data, error } = configSchema.safeParse(merged, { error: mend })
  if (error) throw new Problem('invalid', `${source}: ${error.issues.flatMap(explain).join('; ')}`)
  return withUnlistedAtHome(data)
}

export function loadConfig(file: string | undefined, databaseUrl?: string): Config {
  if (databaseUrl !== undefined && !configSchema.shape.database.shape.url.safeParse(databaseUrl).success) {
    throw new Problem('invalid', 'DATABASE_URL: write a URL such as postgres://user:password@host/name')
  }
  return buildConfig([file ? readYaml(file) : null, databaseUrl ? { database: { url: databaseUrl } } : null], file)
}
