// Direct messages: NIP-17, which is encrypted with NIP-44, and the older NIP-04. So the cipher names the scheme.
import { randomInt } from 'node:crypto'
import { generateSecretKey, getEventHash } from 'nostr-tools/pure'
import { DAY, now } from '../runtime/clock.js'
import { type NostrEvent, shapeEvent, tagValue, tagValues } from './event.js'
import { localSigner } from './local-signer.js'
import type { Cipher, Signer } from './signer.js'
import { verifyEvent } from './verify.js'

export const [LEGACY_MESSAGE, SEAL, CHAT_MESSAGE, GIFT_WRAP] = [4, 13, 14, 1059]
/** Seals and wraps are dated up to this long before they were made. */
export const BACKDATING_SECONDS = 2 * DAY
/** Relays that refuse old events are less likely to refuse these. */
const OWN_BACKDATING_SECONDS = DAY
const UNSIGNED = { id: '0'.repeat(64), sig: '0'.repeat(128) }

export interface Message {
  /** The same in every wrap that carries it. */
  id: string
  sender: string
  writtenAt: number
  text: string
  cipher: Cipher
  /** It was written to others too. */
  isToGroup: boolean
}

async function unwrap(wrap: NostrEvent, signer: Signer): Promise<Message | undefined> {
  const seal = verifyEvent(JSON.parse(await signer.decrypt('nip44', wrap.pubkey, wrap.content)))
  if (!seal.ok || seal.event.kind !== SEAL) return undefined
  const sender = seal.event.pubkey
  const rumor = shapeEvent({ ...JSON.parse(await signer.decrypt('nip44', sender, seal.event.content)), ...UNSIGNED })
  // Only the seal is signed: anyone can put another's key into a rumor, or another's id.
  if (typeof rumor === 'string' || rumor.kind !== CHAT_MESSAGE || rumor.pubkey !== sender) return undefined
  const isToGroup = tagValues(rumor, 'p').some((pubkey) => pubkey !== signer.pubkey && pubkey !== sender)
  return {
    id: getEventHash(rumor),
    sender,
    writtenAt: rumor.created_at,
    text: rumor.content,
    cipher: 'nip44',
    isToGroup,
  }
}

/** Further `p` tags of a kind 4 are mentions. */
export function isMessageTo(event: NostrEvent, pubkey: string): boolean {
  return event.kind === GIFT_WRAP
    ? tagValues(event, 'p').includes(pubkey)
    : event.kind === LEGACY_MESSAGE && tagValue(event, 'p') === pubkey
}

/** What a verified event to the signer says. Undefined if it is no chat message; it rejects if it cannot be decrypted. */
export async function openMessage(event: NostrEvent, signer: Signer): Promise<Message | undefined> {
  if (event.kind === GIFT_WRAP) return unwrap(event, signer)
  const text = await signer.decrypt('nip04', event.pubkey, event.content)
  return { id: event.id, sender: event.pubkey, writtenAt: event.created_at, text, cipher: 'nip04', isToGroup: false }
}

export interface Letter {
  to: string
  text: string
  cipher: Cipher
  writtenAt: number
  /** The id of the message that it answers. */
  answers?: string
}

/** `wrapKey` is for this one gift wrap. */
export async function sealMessage(
  { to, text, cipher, writtenAt, answers }: Letter,
  signer: Signer,
  wrapKey: Uint8Array = generateSecretKey(),
): Promise<NostrEvent> {
  const tags = [['p', to], ...(answers ? [['e', answers]] : [])]
  if (cipher === 'nip04') {
    const content = await signer.encrypt(cipher, to, text)
    return signer.sign({ kind: LEGACY_MESSAGE, created_at: writtenAt, tags, content })
  }
  const enclose = async (inner: object, kind: number, by: Signer, outerTags: string[][]): Promise<NostrEvent> => {
    const content = await by.encrypt(cipher, to, JSON.stringify(inner))
    return by.sign({ kind, created_at: now() - randomInt(OWN_BACKDATING_SECONDS), tags: outerTags, content })
  }
  const rumor = { pubkey: signer.pubkey, created_at: writtenAt, kind: CHAT_MESSAGE, tags, content: text }
  const seal = await enclose({ id: getEventHash(rumor), ...rumor }, SEAL, signer, [])
  return enclose(seal, GIFT_WRAP, localSigner(wrapKey), [['p', to]])
}
