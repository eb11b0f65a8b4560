import * as named from 'nostr-tools/kinds'

/** Relays often want a login for these, refuse a whole filter that names them, or drop them from a full page. */
export const GUARDED_KINDS = [4, 1059]

/** Those that make up nearly all of the network, the most frequent first. */
export const COMMON_KINDS = [
  1, 7, 0, 3, 6, 5, 9735, 10_002, 30_023, 1111, 16, 20, 42, 1063, 1984, 10_000, 10_050, 30_000, 30_078, 30_311,
]

/** Those that a NIP or a well-known app defines, but for the private and the ephemeral: about 200. */
export const KNOWN_KINDS = [...new Set([...COMMON_KINDS, ...Object.values<unknown>(named)])].filter(
  (kind): kind is number => typeof kind === 'number' && !GUARDED_KINDS.includes(kind) && !named.isEphemeralKind(kind),
)

/** Every kind but `except` and the guarded ones. */
export function otherKinds(except: number[]): number[] {
  const skipped = new Set([...except, ...GUARDED_KINDS])
  return Array.from({ length: 65_536 }, (_, kind) => kind).filter((kind) => !skipped.has(kind))
}

export const isAllGuarded = (kinds?: number[]): boolean => kinds?.every((kind) => GUARDED_KINDS.includes(kind)) ?? false
