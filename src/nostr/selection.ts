import { hash } from 'node:crypto'

/** The part of a filter that is not time. A missing list means all. */
export interface Selection {
  kinds?: number[]
  authors?: string[]
}

/** Sorted and without repeats, so that equal selections are written alike. */
export function selectionOf({ kinds, authors }: { kinds?: number[] | null; authors?: string[] | null }): Selection {
  return {
    ...(kinds?.length ? { kinds: [...new Set(kinds)].sort((a, b) => a - b) } : {}),
    ...(authors?.length ? { authors: [...new Set(authors)].sort() } : {}),
  }
}

export function selectionKey(selection: Selection): string {
  const text = JSON.stringify(selectionOf(selection))
  return text === '{}' ? 'all' : hash('sha256', text).slice(0, 32)
}

/** Whether every event that `narrow` selects is selected by `wide`. */
export function subsumes(wide: Selection, narrow: Selection): boolean {
  const holds = <T>(all?: T[], some?: T[]): boolean => {
    const set = new Set(all)
    return !all || (some?.every((value) => set.has(value)) ?? false)
  }
  return holds(wide.kinds, narrow.kinds) && holds(wide.authors, narrow.authors)
}

export function selector(selection: Selection): (event: { kind: number; pubkey: string }) => boolean {
  const kinds = selection.kinds && new Set(selection.kinds)
  const authors = selection.authors && new Set(selection.authors)
  return ({ kind, pubkey }) => (kinds?.has(kind) ?? true) && (authors?.has(pubkey) ?? true)
}
