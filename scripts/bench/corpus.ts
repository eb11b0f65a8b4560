import { hash } from 'node:crypto'
import { closeSync, existsSync, mkdirSync, openSync, readFileSync, renameSync, statSync, writeSync } from 'node:fs'
import { createRequire } from 'node:module'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { signSchnorr, xOnlyPointFromScalar } from 'tiny-secp256k1'
import type { NostrEvent } from '../../src/nostr/event.js'
import { DAY, now } from '../../src/runtime/clock.js'
import { DENSITY, type Draft, Mix } from './mix.js'

/** Signing is slow, so a corpus is kept from run to run. The folder may be removed at any time. */
const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'relaysonde-bench')
/** Where the dates end. It moves on every 30 days, as relays refuse events that are too old. */
const ANCHOR = now() - (now() % (30 * DAY))

const sha256 = (text: string): Buffer => hash('sha256', text, 'buffer')

function loadSchnorr(): Record<'sign' | 'publicKeyCreate', (...bytes: Buffer[]) => Uint8Array> {
  try {
    return createRequire(import.meta.url)('bcrypto/lib/native/schnorr-libsecp256k1')
  } catch {
    // Only slower.
    return { sign: signSchnorr, publicKeyCreate: xOnlyPointFromScalar }
  }
}

const schnorr = loadSchnorr()
const pubkeys = new Map<string, string>()

const derive = (author: string): string => Buffer.from(schnorr.publicKeyCreate(sha256(author))).toString('hex')

/** For a regular, who is asked for again and again. */
export function pubkeyOf(author: string): string {
  const pubkey = pubkeys.get(author) ?? derive(author)
  pubkeys.set(author, pubkey)
  return pubkey
}

/** One that is not signed has noise in that place, and is made four times as fast. */
export function finish({ author, created_at, kind, tags, content }: Draft, isSigned: boolean): NostrEvent {
  const pubkey = !author.startsWith('once') ? pubkeyOf(author) : isSigned ? derive(author) : hash('sha256', author)
  const id = sha256(JSON.stringify([0, pubkey, created_at, kind, tags, content]))
  const sig = isSigned ? Buffer.from(schnorr.sign(id, sha256(author))).toString('hex') : hash('sha512', id)
  return { id: id.toString('hex'), pubkey, created_at, kind, tags, content, sig }
}

/** The dates of a part; both ends are inclusive. */
export function spanOf(count: number, part: number): { since: number; until: number } {
  const seconds = Math.ceil(count / DENSITY)
  return { since: ANCHOR - (part + 1) * seconds, until: ANCHOR - part * seconds - 1 }
}

/** Gives an event of the mix other text. */
type Reword = (draft: Draft) => Draft

/** Events with the public network's mix, of which none replaces or deletes another. Each `part` is older. */
export function* batchesOf(count: number, part: number, isSigned: boolean, reword?: Reword): Generator<NostrEvent[]> {
  const { since } = spanOf(count, part)
  const mix = new Mix(count, part, pubkeyOf)
  const batch: NostrEvent[] = []
  for (let index = 0; index < count; index++) {
    const draft = mix.draft(index, since)
    const event = finish(reword?.(draft) ?? draft, isSigned)
    if (event.kind === 1) mix.note(event.id, event.pubkey)
    if (batch.push(event) === 1000 || index === count - 1) yield batch.splice(0)
  }
}

export interface Corpus {
  /** JSON Lines. */
  path: string
  count: number
  /** Of the JSON, without line ends. */
  bytes: number
  since: number
  until: number
}

function write(path: string, count: number, part: number, reword?: Reword): void {
  console.log(`signing ${count.toLocaleString('en')} events, to be kept in ${CACHE}`)
  mkdirSync(CACHE, { recursive: true })
  const unfinished = `${path}.${process.pid}`
  const file = openSync(unfinished, 'w')
  for (const batch of batchesOf(count, part, true, reword))
    writeSync(file, batch.map((event) => `${JSON.stringify(event)}\n`).join(''))
  closeSync(file)
  renameSync(unfinished, path)
}

export function corpusOf(count: number, part = 0, reword?: Reword): Corpus {
  const { since, until } = spanOf(count, part)
  const sources = ['./mix.ts', ...(reword ? ['./wording.ts'] : [])]
  const recipe = sha256(sources.map((name) => readFileSync(new URL(name, import.meta.url))).join('')).toString(
    'hex',
    0,
    4,
  )
  const path = join(CACHE, `${count}-${part}-${since}-${recipe}.jsonl`)
  if (!existsSync(path)) write(path, count, part, reword)
  return { path, count, bytes: statSync(path).size - count, since, until }
}
