import type { NostrEvent } from 'nostr-tools/core'
import type { Cipher } from './signer.js'

export interface JobInput {
  value: string
  type: string
  /** Where an `event` input can be found. */
  relay?: string
}

/** What a NIP-90 request asks for. */
export interface Order {
  inputs: JobInput[]
  /** One value is a string, several are a list. */
  params: Record<string, string | string[]>
  relays: string[]
  output?: string
}

/** The scheme of an encrypted request. NIP-90 has no tag for it, but only NIP-04 writes `?iv=`. */
export function cipherOf(event: Pick<NostrEvent, 'tags' | 'content'>): Cipher | undefined {
  if (!event.tags.some(([name]) => name === 'encrypted')) return undefined
  return event.content.includes('?iv=') ? 'nip04' : 'nip44'
}

/** The tags in a decrypted content, or undefined if it holds something else. */
export function parseHiddenTags(text: string): string[][] | undefined {
  try {
    const tags: unknown = JSON.parse(text)
    const isScalar = (item: unknown): boolean => typeof item !== 'object'
    if (!Array.isArray(tags) || !tags.every((tag) => Array.isArray(tag) && tag.every(isScalar))) return undefined
    return tags.map((tag: unknown[]) => tag.map(String))
  } catch {
    return undefined
  }
}

const isFilled = (value: string): boolean => value.trim() !== ''

/** Blank values count as absent: clients' forms send every field, filled in or not. */
export function readOrder(tags: string[][]): Order {
  const named = (name: string): string[][] => tags.filter((tag) => tag[0] === name).map((tag) => tag.slice(1))
  const params = new Map<string, string[]>()
  for (const [key = '', ...values] of named('param')) {
    const filled = values.filter(isFilled)
    if (filled.length > 0) params.set(key, [...(params.get(key) ?? []), ...filled])
  }
  return {
    inputs: named('i')
      .map(([value = '', type, relay]) => ({ value, type: type || 'text', relay: relay || undefined }))
      .filter(({ value }) => isFilled(value)),
    params: Object.fromEntries([...params].map(([key, all]) => [key, all.length === 1 ? String(all[0]) : all])),
    relays: named('relays').flat(),
    output: named('output')[0]?.[0],
  }
}

/** The tags that `readOrder` reads back. */
export function orderTags({ inputs, params, output }: Omit<Order, 'relays'>): string[][] {
  return [
    ...inputs.map(({ value, type, relay }) => ['i', value, type, ...(relay ? [relay] : [])]),
    ...Object.entries(params).map(([key, value]) => ['param', key, ...[value].flat()]),
    ...(output ? [['output', output]] : []),
  ]
}
