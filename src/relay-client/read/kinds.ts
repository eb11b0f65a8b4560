const range = (first: number, last: number): number[] => Array.from({ length: last - first + 1 }, (_, at) => first + at)

/** Relays often want a login for these, and refuse a whole filter that names them. */
export const PRIVATE_KINDS = [4, 1059]

/** Those that make up nearly all of the network, in a list short enough for any relay. */
export const COMMON_KINDS = [
  0, 1, 3, 5, 6, 7, 16, 20, 42, 1063, 1111, 1984, 9735, 10_000, 10_002, 10_050, 30_000, 30_023, 30_078, 30_311,
]

/** Kinds in one filter, for relays that take ever fewer. The first is about 24 KB of JSON; the last takes 656 lists. */
export const LIST_LENGTHS = [4096, 1000, 250, 100] as const

export function chunks<T>(items: T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, at) => items.slice(at * size, (at + 1) * size))
}

/** Every kind but `except`, in lists that fit a filter. */
export function allKindsBut(except: number[], length: number = LIST_LENGTHS[0]): number[][] {
  const skipped = new Set([...except, ...PRIVATE_KINDS])
  const others = range(0, 65_535).filter((kind) => !skipped.has(kind))
  const hidden = PRIVATE_KINDS.filter((kind) => !except.includes(kind))
  return [...chunks(others, length), ...(hidden.length > 0 ? [hidden] : [])]
}

/** The list of this length that makes the longest filter. */
export const highestKinds = (length: number): number[] => range(65_536 - length, 65_535)
