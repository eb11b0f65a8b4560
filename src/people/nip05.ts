// A person by their NIP-05 address, such as name@example.com.
import { z } from 'zod'
import type { Dialer, DialOptions } from '../net/dialer.js'
import { DialFailure } from '../net/failure.js'
import { httpGet } from '../net/http.js'
import { Problem } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'
import type { Person } from '../shapes/person.js'

const ADDRESS = /^([a-z0-9_.-]{1,64})@([a-z0-9.-]{1,253}(?::\d{1,5})?)$/
/** These have no certificates. */
const PLAIN_HTTP = /(?:\.onion|^localhost|^127\.[\d.]+)(?::\d+)?$/
const MAX_HINTS = 3

const documentSchema = z.object({
  names: z.record(z.string(), z.unknown()),
  relays: z.record(z.string(), z.unknown()).optional().catch(undefined),
})

export interface Nip05Address {
  name: string
  /** Where to ask. */
  url: string
}

/** Undefined for text that is no such address. */
export function readNip05(text: string): Nip05Address | undefined {
  const [, name, host] = ADDRESS.exec(text.trim().toLowerCase()) ?? []
  if (!name || !host) return undefined
  const url = `${PLAIN_HTTP.test(host) ? 'http' : 'https'}://${host}/.well-known/nostr.json?name=${name}`
  return URL.canParse(url) ? { name, url } : undefined
}

function parseJson(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString())
  } catch {
    return undefined
  }
}

/** Asks the address's server. Throws a Problem that says why, if that names no key. The caller limits how often. */
export async function lookUpNip05(dialer: Dialer, { name, url }: Nip05Address, options: DialOptions): Promise<Person> {
  const { host } = new URL(url)
  const limits = { accept: 'application/json', maxBytes: 2 ** 20, timeoutMs: 8000, followsRedirects: false }
  const body = await httpGet(dialer, url, { ...options, ...limits })
  if (body instanceof DialFailure) {
    const code = body.kind === 'blocked' ? 'blocked' : 'not-found'
    throw new Problem(code, `${name}@${host} could not be looked up: ${plainText(body.message, 200)}`)
  }
  const { names, relays } = documentSchema.safeParse(parseJson(body)).data ?? {}
  if (!names) throw new Problem('not-found', `${host} serves no list of NIP-05 names`)
  const [, key] = Object.entries(names).find(([listed]) => listed.toLowerCase() === name) ?? []
  if (typeof key !== 'string' || !/^[0-9a-f]{64}$/i.test(key)) {
    throw new Problem('not-found', `${host} names no key for ${name}`)
  }
  const hints = z.array(z.string()).catch([]).parse(relays?.[key])
  return { pubkey: key.toLowerCase(), hints: hints.slice(0, MAX_HINTS) }
}
