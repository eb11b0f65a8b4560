import { hash } from 'node:crypto'
import { closeSync, openSync, writeSync } from 'node:fs'
import { createRequire } from 'node:module'
import { signSchnorr, xOnlyPointFromScalar } from 'tiny-secp256k1'

const EVENTS_AN_AUTHOR = 50
/** Events a second, on average. */
const DENSITY = 0.2
const WORDS = `the a of to and in is it you that for on with this was just like not but have are my so relay note zap
  people time good morning think know really today world new work first never always coffee freedom protocol client
  building because something weekend photo ☕ 🤙 こんにちは größer`.split(/\s+/)

const sha256 = (text: string): Buffer => hash('sha256', text, 'buffer')

function signer(): (id: Buffer, secret: Buffer) => Uint8Array {
  try {
    return createRequire(import.meta.url)('bcrypto/lib/native/schnorr-libsecp256k1').sign
  } catch {
    // Only slower.
    return signSchnorr
  }
}

export interface Corpus {
  path: string
  count: number
  /** Of the JSON, without line ends. */
  bytes: number
  since: number
  until: number
}

/**
 * Writes signed events as JSON Lines: notes and replies, reactions, reposts, zap receipts, profiles, contact lists and
 * articles. A few authors, events and topics get most of the attention, and no event replaces another.
 */
export function writeCorpus(path: string, count: number): Corpus {
  let state = 1
  const random = (): number => {
    state = (state * 48_271) % 2_147_483_647
    return state / 2_147_483_647
  }
  const popular = <T>(list: T[]): T => list[Math.floor(random() ** 3 * list.length)] as T
  const text = (words: number): string => Array.from({ length: Math.ceil(words) }, () => popular(WORDS)).join(' ')
  const noise = (length: number): string =>
    Array.from({ length }, () => Math.floor(random() * 36).toString(36)).join('')
  const authors = Array.from({ length: Math.ceil(count / EVENTS_AN_AUTHOR) }, (_, index) => {
    const secret = sha256(`author ${index}`)
    return { secret, pubkey: Buffer.from(xOnlyPointFromScalar(secret)).toString('hex') }
  })
  const recent = [{ id: sha256('first').toString('hex'), pubkey: authors[0].pubkey }]

  function draft(index: number): { kind: number; tags: string[][]; content: string; author?: number } {
    const { id, pubkey } = popular(recent)
    const refers = [
      ['e', id, random() < 0.5 ? 'wss://relay.example.com' : ''],
      ['p', pubkey],
    ]
    const author = Math.floor(index / EVENTS_AN_AUTHOR)
    const roll = random()
    if (index % EVENTS_AN_AUTHOR === 0) {
      const profile = { name: noise(8), about: text(15), picture: `https://example.com/${noise(40)}.jpg` }
      return { kind: 0, tags: [], content: JSON.stringify(profile), author }
    }
    if (index % (EVENTS_AN_AUTHOR * 2) === 1) {
      const follows = Array.from({ length: 5 + random() ** 3 * 200 }, () => ['p', popular(authors).pubkey])
      return { kind: 3, tags: follows, content: '', author }
    }
    if (roll < 0.005)
      return {
        kind: 30_023,
        tags: [
          ['d', noise(16)],
          ['title', text(6)],
        ],
        content: text(300 + random() * 1500),
      }
    if (roll < 0.3) return { kind: 7, tags: refers, content: '+' }
    if (roll < 0.35) return { kind: 6, tags: refers, content: '' }
    if (roll < 0.39)
      return { kind: 9735, tags: [...refers, ['bolt11', noise(300)], ['description', noise(450)]], content: '' }
    const topics = random() < 0.2 ? [['t', `topic${Math.floor(random() ** 4 * 1000)}`]] : []
    return { kind: 1, tags: [...(roll < 0.65 ? refers : []), ...topics], content: text(4 + random() ** 2 * 90) }
  }

  const sign = signer()
  const until = Math.floor(Date.now() / 1000) - 60
  const since = until - Math.ceil(count / DENSITY)
  const file = openSync(path, 'w')
  let bytes = 0
  for (let index = 0; index < count; index++) {
    const { kind, tags, content, author } = draft(index)
    const { secret, pubkey } = author === undefined ? popular(authors) : authors[author]
    const created_at = Math.max(since, since + Math.floor((index - random() * 10) / DENSITY))
    // The serial makes two like reactions in one second different events.
    if (content.length < 2 && kind !== 3) tags.push(['client', index.toString(36)])
    const id = sha256(JSON.stringify([0, pubkey, created_at, kind, tags, content]))
    const sig = Buffer.from(sign(id, secret)).toString('hex')
    bytes +=
      writeSync(file, `${JSON.stringify({ id: id.toString('hex'), pubkey, created_at, kind, tags, content, sig })}\n`) -
      1
    if (kind === 1 && recent.unshift({ id: id.toString('hex'), pubkey }) > 500) recent.pop()
  }
  closeSync(file)
  return { path, count, bytes, since, until }
}
