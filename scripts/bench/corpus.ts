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

export function pubkeyOf(author: string): string {
  const pubkey = pubkeys.get(author) ?? Buffer.from(schnorr.publicKeyCreate(sha256(author))).toString('hex')
  if (!author.startsWith('once')) pubkeys.set(author, pubkey)
  return pubkey
}

export function sign({ author, created_at, kind, tags, content }: Draft): NostrEvent {
  const pubkey = pubkeyOf(author)
  const id = sha256(JSON.stringify([0, pubkey, created_at, kind, tags, content]))
  const sig = Buffer.from(schnorr.sign(id, sha256(author))).toString('hex')
  return { id: id.toString('hex'), pubkey, created_at, kind, tags, content, sig }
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

function write(path: string, count: number, part: number, since: number): void {
  console.log(`signing ${count.toLocaleString('en')} events, to be kept in ${CACHE}`)
  mkdirSync(CACHE, { recursive: true })
  const unfinished = `${path}.${process.pid}`
  const file = openSync(unfinished, 'w')
  const mix = new Mix(count, part, pubkeyOf)
  const lines: string[] = []
  for (let index = 0; index < count; index++) {
    const event = sign(mix.draft(index, since))
    if (event.kind === 1) mix.note(event.id, event.pubkey)
    if (lines.push(`${JSON.stringify(event)}\n`) === 1000 || index === count - 1)
      writeSync(file, lines.splice(0).join(''))
  }
  closeSync(file)
  renameSync(unfinished, path)
}

/** Signed events with the public network's mix, of which none replaces or deletes another. Each `part` is older. */
export function corpusOf(count: number, part = 0): Corpus {
  const span = Math.ceil(count / DENSITY)
  const since = ANCHOR - (part + 1) * span
  const recipe = hash('sha256', readFileSync(new URL('./mix.ts', import.meta.url))).slice(0, 8)
  const path = join(CACHE, `${count}-${part}-${since}-${recipe}.jsonl`)
  if (!existsSync(path)) write(path, count, part, since)
  return { path, count, bytes: statSync(path).size - count, since, until: since + span - 1 }
}
