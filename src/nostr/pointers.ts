// What an event points at: a parent, a root, a quote or an address (NIP-10, 18, 22, 25 and 27).
import { addressOf, kindClass, type NostrEvent } from './event.js'
import { decodeNip19 } from './nip19.js'
import { PRIVATE_KINDS } from './private-kinds.js'

const HEX = /^[0-9a-f]{64}$/
const ADDRESS = /^(\d{1,5}):([0-9a-f]{64}):(.{0,256})$/s
const MENTION = /nostr:(?:note|nevent|naddr)1[a-z0-9]{1,1000}/g
const ARTICLE = 30_023
/** Deletions, reports and labels name what their author would rather not see kept. */
const NOT_FOR_READING = [5, 62, 1984, 1985, ...PRIVATE_KINDS]
const MOST = { pointers: 8, hints: 2, authors: 2 }

export interface Pointer {
  /** An id, or an address as `kind:pubkey:d`. */
  target: string
  /** Relays, as a stranger wrote them. */
  hints: string[]
  /** Keys that may have written it. */
  authors: string[]
}

export const isId = (target: string): boolean => HEX.test(target)

/** The parts of a target that is the address of a public, replaceable or addressable event. */
export function readAddress(target: string): { kind: number; pubkey: string; name: string } | undefined {
  const [, digits, pubkey = '', name = ''] = ADDRESS.exec(target) ?? []
  const kind = Number(digits)
  const isValid = kindClass(kind) === 'addressable' || (kindClass(kind) === 'replaceable' && name === '')
  return digits === String(kind) && isValid && !PRIVATE_KINDS.includes(kind) ? { kind, pubkey, name } : undefined
}

function pointerTo(target: string, hints: string[], authors: string[]): Pointer | undefined {
  const address = readAddress(target)
  if (!address && !isId(target)) return undefined
  return {
    target,
    hints: hints.filter(Boolean).slice(0, MOST.hints),
    authors: address ? [address.pubkey] : authors.filter((key) => HEX.test(key)).slice(0, MOST.authors),
  }
}

/** A note, nevent or naddr. */
export function readPointer(text: string): Pointer | undefined {
  const decoded = decodeNip19(text)
  if (decoded?.type === 'note') return pointerTo(decoded.data, [], [])
  if (decoded?.type === 'nevent') {
    const { id, relays = [], author } = decoded.data
    return pointerTo(id, relays, author ? [author] : [])
  }
  if (decoded?.type !== 'naddr') return undefined
  const { kind, pubkey, identifier, relays = [] } = decoded.data
  return pointerTo(`${kind}:${pubkey}:${identifier}`, relays, [])
}

/** None for a list. Of too many, the first and the last are taken: there stand a thread's root and the parent. */
export function pointersIn({ kind, tags, content }: Pick<NostrEvent, 'kind' | 'tags' | 'content'>): Pointer[] {
  if ((kindClass(kind) !== 'regular' && kind !== ARTICLE) || NOT_FOR_READING.includes(kind)) return []
  const people = tags.flatMap(([name, key]) => (name?.toLowerCase() === 'p' && key ? [key] : []))
  const likely = [...new Set([...people.slice(0, 1), ...people.slice(-1)])]
  const tagged = tags.map(([name = '', target = '', hint = '', ...rest]) => {
    const named = rest.filter((value) => HEX.test(value))
    return /^[eEqaA]$/.test(name) ? pointerTo(target, [hint], named.length > 0 ? named : likely) : undefined
  })
  const mentioned = (content.match(MENTION) ?? []).slice(0, MOST.pointers).map(readPointer)
  const all = merged([...tagged, ...mentioned].filter((pointer) => pointer !== undefined))
  return all.length > MOST.pointers ? [...all.slice(0, MOST.pointers / 2), ...all.slice(-MOST.pointers / 2)] : all
}

/** One pointer for each target, with what any of them knew. */
export function merged(pointers: Pointer[]): Pointer[] {
  const byTarget = new Map<string, Pointer>()
  for (const { target, hints, authors } of pointers) {
    const known = byTarget.get(target)
    byTarget.set(target, {
      target,
      hints: [...new Set([...(known?.hints ?? []), ...hints])].slice(0, MOST.hints),
      authors: [...new Set([...(known?.authors ?? []), ...authors])].slice(0, MOST.authors),
    })
  }
  return [...byTarget.values()]
}

/** The targets that an event answers to. */
export const targetsOf = (event: NostrEvent): string[] => [event.id, addressOf(event) ?? []].flat()
