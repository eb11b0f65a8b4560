// Whose events go when room is needed, decided from a sample of the archive.

/** With no rank, all events are the others'. */
export type Tier = 'people' | 'others'

/** An event that stands for an equal part of all that may be dropped. */
export interface Sampled {
  createdAt: number
  kind: number
  isReplaced: boolean
  /** Or the person who cited it. */
  author: string
  /** The one relay on which it was seen, if there is just one. */
  onlyOn: number | null
  bytes: number
  /** Of its own author. */
  rank?: number
  /** The keys behind which the author lies, the nearest first. */
  sponsors?: string[]
}

/** Kinds that outlast the horizon, the best ranked and newest first, while they take no more than this share of the room. */
const PROFILES = { kinds: [0, 10_002], share: 0.1 }
const DELETIONS = { kinds: [5, 62], share: 0.03 }
/** The rank itself stands on people's follow lists. */
const LASTING = { others: [PROFILES, DELETIONS], people: [PROFILES, DELETIONS, { kinds: [3], share: 0.35 }] }

/** No relay is made to give way while it has less than this share, or less than 1.2 times an equal one. Likewise authors. */
const LEAST_SHARE = { relay: 0.1, author: 0.05 }
const OVER_EQUAL = 1.2
/** Among many people a share of 5% would let twenty keys take the tier, so it sinks to this many equal ones, but no lower. */
const AMONG_MANY = { equalShares: 20, least: 0.0025 }
/** The keys behind one sponsor may together have this many times their share of all rank, or else one author's share. */
const OVER_WORTH = 3

/**
 * Rolling goes down to between 73% and 82% of the room. People keep four fifths of a figure that does not move with it,
 * since a flood makes the marks sink.
 */
const PEOPLES = { share: 0.8, ofRoom: 0.775, leastOfTarget: 0.7 }
/** They give way only when they are clearly over, so that neither a flood nor the sample's error costs them events. */
const PEOPLES_SLACK = 1.04

export type Holder = { relay: number } | { author: string } | { sponsor: string }

export interface Lasting {
  kinds: number[]
  /** Kept are the events of a higher rank, and those of this one from the date `since`. */
  rank: number
  since: number
  /** It has outgrown its share. */
  isOverfull: boolean
}

export interface RollPlan {
  /** Those that hold more than their share, with the bytes of their oldest events that go before anyone else's. */
  cuts: (Holder & { bytes: number })[]
  lasting: Lasting[]
}

interface Group {
  holder: Holder
  /** Newest first. */
  events: Sampled[]
  bytes: number
  cap: number
  cut: number
}

export const isLasting = ({ kind, isReplaced, rank = 0, createdAt }: Sampled, lasting: Lasting[]): boolean =>
  !isReplaced && lasting.some((each) => each.kinds.includes(kind) && (rank - each.rank || createdAt - each.since) >= 0)

export const bytesOf = (events: Sampled[]): number => events.reduce((total, { bytes }) => total + bytes, 0)

/** How much of what is `needed` comes from people. `held` are their bytes, and those of events that are never dropped. */
export function peoplesPart(
  needed: number,
  held: { people: number; kept: number },
  { room, target }: { room: number; target: number },
): number {
  const { share, ofRoom, leastOfTarget } = PEOPLES
  const allowed = Math.max(0, share * (ofRoom * room - held.kept), leastOfTarget * (target - held.kept))
  return held.people > PEOPLES_SLACK * allowed ? Math.min(needed, held.people - allowed) : 0
}

function groupBy<Key>(sample: Sampled[], keysOf: (event: Sampled) => Key[]): Map<Key, Sampled[]> {
  const held = new Map<Key, Sampled[]>()
  for (const event of sample) for (const key of keysOf(event)) held.get(key)?.push(event) ?? held.set(key, [event])
  return held
}

const groupOf = (holder: Holder, events: Sampled[], cap: number): Group[] =>
  bytesOf(events) > cap ? [{ holder, events, bytes: bytesOf(events), cap, cut: 0 }] : []

/** The holders that are over their share. `worth` is the share of all rank that the keys behind each sponsor have. */
function overShare(sample: Sampled[], relays: number, worth?: Map<string, number>): Group[] {
  const total = bytesOf(sample)
  const byRelay = groupBy(sample, ({ onlyOn }) => (onlyOn === null ? [] : [onlyOn]))
  const byAuthor = groupBy(sample, ({ author }) => [author])
  const amongMany = worth ? Math.max(AMONG_MANY.least, AMONG_MANY.equalShares / byAuthor.size) : 1
  const relayCap = total * Math.max(LEAST_SHARE.relay, OVER_EQUAL / Math.max(byRelay.size, relays))
  const authorCap = total * Math.max(Math.min(LEAST_SHARE.author, amongMany), OVER_EQUAL / byAuthor.size)
  const authors = [...byAuthor].flatMap(([author, events]) => groupOf({ author }, events, authorCap))

  // The innermost first, and no event twice: who followed a ring must not see all others behind them give way for it.
  const charged = new Set(authors.flatMap(({ events }) => events))
  const depthOf = (sponsor: string, [event]: Sampled[]): number => event?.sponsors?.toReversed().indexOf(sponsor) ?? 0
  const circles = [...groupBy(sample, ({ sponsors = [] }) => sponsors)]
    .sort((a, b) => depthOf(...b) - depthOf(...a))
    .flatMap(([sponsor, all]) => {
      const events = all.filter((event) => !charged.has(event))
      const over = groupOf({ sponsor }, events, Math.max(authorCap, total * OVER_WORTH * (worth?.get(sponsor) ?? 0)))
      if (over.length > 0) for (const event of events) charged.add(event)
      return over
    })
  return [...[...byRelay].flatMap(([relay, events]) => groupOf({ relay }, events, relayCap)), ...authors, ...circles]
}

/**
 * For one tier, which has `room`; `worth` is given for the people's. `relays` is the number from which the archive has
 * events. What the cuts leave of `needed` is for the horizon.
 */
export function planRoll(
  given: Sampled[],
  needed: number,
  room: number,
  relays: number,
  worth?: Map<string, number>,
): RollPlan {
  const sample = given.toSorted((a, b) => b.createdAt - a.createdAt)
  const groups = overShare(sample, relays, worth)
  const groupsOf = new Map<Sampled, Group[]>()
  for (const group of groups)
    for (const event of group.events) groupsOf.set(event, [...(groupsOf.get(event) ?? []), group])

  const lasting = LASTING[worth ? 'people' : 'others'].map(({ kinds, share }): Lasting => {
    const all = sample.filter(({ kind, isReplaced }) => !isReplaced && kinds.includes(kind))
    let left = room * share
    const firstOut = all
      .sort((a, b) => (b.rank ?? 0) - (a.rank ?? 0))
      .find((event) => {
        // A flood of profiles must not take the place of the others. Among people, the order by rank sees to that.
        if (worth || !groupsOf.has(event)) left -= event.bytes
        return left < 0
      })
    const isOverfull = bytesOf(all) > room * share
    return { kinds, rank: firstOut?.rank ?? 0, since: firstOut ? firstOut.createdAt + 1 : 0, isOverfull }
  })

  const gone = new Set<Sampled>()
  for (let left = needed; left > 0; ) {
    const [largest] = groups.filter(({ bytes, cap }) => bytes > cap).sort((a, b) => b.bytes - a.bytes)
    const oldest = largest?.events.pop()
    if (!largest || !oldest) break
    if (gone.has(oldest)) continue
    gone.add(oldest)
    for (const group of groupsOf.get(oldest) ?? []) group.bytes -= oldest.bytes
    largest.cut += oldest.bytes
    left -= oldest.bytes
  }
  return { cuts: groups.flatMap(({ holder, cut }) => (cut > 0 ? { ...holder, bytes: cut } : [])), lasting }
}
