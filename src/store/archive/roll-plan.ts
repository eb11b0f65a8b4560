// Whose events go when room is needed, decided from a sample of the archive.

/** An event that stands for an equal part of all that may be dropped. */
export interface Sampled {
  createdAt: number
  kind: number
  isReplaced: boolean
  author: string
  /** The one relay on which it was seen, if there is just one. */
  onlyOn: number | null
  bytes: number
}

/** Kinds that outlast the horizon, the newest first, while they take no more than this share of the room. */
export const LASTING = [
  { kinds: [0, 10_002], share: 0.1 },
  { kinds: [5, 62], share: 0.03 },
]

/** No relay is made to give way while it has less than this share, or less than 1.2 times an equal one. Likewise authors. */
const LEAST_SHARE = { relay: 0.1, author: 0.05 }
const OVER_EQUAL = 1.2

export type Holder = { relay: number } | { author: string }

export interface RollPlan {
  /** Those that hold more than their share, with the bytes of their oldest events that go before anyone else's. */
  cuts: (Holder & { bytes: number })[]
  /** For each of `LASTING`: the date from which its events are kept, and whether it has outgrown its share. */
  lasting: { kinds: number[]; since: number; isOverfull: boolean }[]
}

interface Group {
  holder: Holder
  /** Newest first. */
  events: Sampled[]
  bytes: number
  cap: number
  cut: number
}

const sum = (events: Sampled[]): number => events.reduce((total, { bytes }) => total + bytes, 0)

function overShare(sample: Sampled[], by: 'relay' | 'author', count?: number): Map<unknown, Group> {
  const held = new Map<number | string, Sampled[]>()
  for (const event of sample) {
    const key = by === 'relay' ? event.onlyOn : event.author
    if (key !== null) held.get(key)?.push(event) ?? held.set(key, [event])
  }
  const cap = sum(sample) * Math.max(LEAST_SHARE[by], OVER_EQUAL / Math.max(held.size, count ?? 0))
  const groups = [...held].map(([key, events]): [unknown, Group] => {
    const holder = typeof key === 'number' ? { relay: key } : { author: key }
    return [key, { holder, events, bytes: sum(events), cap, cut: 0 }]
  })
  return new Map(groups.filter(([, { bytes }]) => bytes > cap))
}

/** `relays` is the number from which the archive has events. What the cuts leave of `needed` is for the horizon. */
export function planRoll(given: Sampled[], needed: number, room: number, relays: number): RollPlan {
  const sample = given.toSorted((a, b) => b.createdAt - a.createdAt)
  const [byRelay, byAuthor] = [overShare(sample, 'relay', relays), overShare(sample, 'author')]
  const groupsOf = ({ onlyOn, author }: Sampled): Group[] =>
    [byRelay.get(onlyOn), byAuthor.get(author)].filter((group) => group !== undefined)

  const lasting = LASTING.map(({ kinds, share }) => {
    const all = sample.filter(({ kind, isReplaced }) => !isReplaced && kinds.includes(kind))
    let left = room * share
    // A flood of profiles must not take the place of the others.
    const firstOut = all.find((event) => {
      if (groupsOf(event).length === 0) left -= event.bytes
      return left < 0
    })
    return { kinds, since: firstOut ? firstOut.createdAt + 1 : 0, isOverfull: sum(all) > room * share }
  })

  const groups = [...byRelay.values(), ...byAuthor.values()]
  const gone = new Set<Sampled>()
  for (let left = needed; left > 0; ) {
    const [largest] = groups.filter(({ bytes, cap }) => bytes > cap).sort((a, b) => b.bytes - a.bytes)
    const oldest = largest?.events.pop()
    if (!largest || !oldest) break
    if (gone.has(oldest)) continue
    gone.add(oldest)
    for (const group of groupsOf(oldest)) group.bytes -= oldest.bytes
    largest.cut += oldest.bytes
    left -= oldest.bytes
  }
  return { cuts: groups.flatMap(({ holder, cut }) => (cut > 0 ? { ...holder, bytes: cut } : [])), lasting }
}
