// Choosing few relays on which many people can be read.
import type { Plan } from '../../shapes/relay-plan.js'

/** A listed relay counts as one more event, seen there with this chance: lists go stale, and relays refuse writes. */
const LISTED_CHANCE = 0.6
/** Of the chance that is left when nobody has checked a relay. Half of the relays in people's lists are dead. */
const UNCHECKED = { seen: 0.8, listed: 0.5 }
/** Reaching a person at all, against reaching every one of their events. */
const FIRST_RELAY_WORTH = 0.5

export interface Whereabouts {
  /** How many of the person's recent events were looked at, and how many of those each relay had. */
  sampled: number
  seen: Map<string, number>
  /** The relays to which they say they write. */
  listed: string[]
}

/** For each relay that may be alive, the chance that the person's next event can be read there. */
export function chancesOf({ sampled, seen, listed }: Whereabouts, alive: Map<string, boolean>): Map<string, number> {
  const chances = new Map<string, number>()
  for (const url of new Set([...seen.keys(), ...listed])) {
    if (alive.get(url) === false) continue
    const share = ((seen.get(url) ?? 0) + (listed.includes(url) ? LISTED_CHANCE : 0)) / (sampled + 1)
    chances.set(url, share * (alive.has(url) ? 1 : UNCHECKED[seen.has(url) ? 'seen' : 'listed']))
  }
  return chances
}

interface Choice {
  url: string
  chance: number
}

/** What one more relay adds for a person who is asked on `asked`, best first. When that is full it displaces the last. */
function gain(asked: Choice[], chance: number, perAuthor: number): number {
  if (asked.length === 0) return FIRST_RELAY_WORTH + chance
  let missed = 1
  for (let index = 0; index < Math.min(asked.length, perAuthor - 1); index++) missed *= 1 - (asked[index]?.chance ?? 0)
  return missed * Math.max(0, chance - (asked[perAuthor - 1]?.chance ?? 0))
}

/** Greedy: the next relay is the one that adds most to the share of each person's events that is expected to be reached. */
export function cover(people: Map<string, Map<string, number>>, maxRelays: number, perAuthor: number): Plan {
  const askedOn = new Map<string, Choice[]>()
  const writers = new Map<string, { asked: Choice[]; chance: number }[]>()
  for (const [author, chances] of people) {
    const asked: Choice[] = []
    askedOn.set(author, asked)
    for (const [url, chance] of chances) (writers.get(url) ?? writers.set(url, []).get(url))?.push({ asked, chance })
  }

  const chosen = new Map<string, string[]>()
  while (chosen.size < maxRelays) {
    let best = { url: '', worth: 0 }
    for (const [url, list] of writers) {
      const worth = list.reduce((sum, { asked, chance }) => sum + gain(asked, chance, perAuthor), 0)
      if (worth > best.worth || (worth === best.worth && url < best.url)) best = { url, worth }
    }
    if (best.worth === 0) break
    for (const { asked, chance } of writers.get(best.url) ?? []) {
      asked.push({ url: best.url, chance })
      asked.sort((a, b) => b.chance - a.chance).splice(perAuthor)
    }
    writers.delete(best.url)
    chosen.set(best.url, [])
  }

  const uncovered: string[] = []
  for (const [author, asked] of askedOn) {
    if (asked.length === 0) uncovered.push(author)
    for (const { url } of asked) chosen.get(url)?.push(author)
  }
  const relays = [...chosen].map(([url, authors]) => ({ url, authors })).filter(({ authors }) => authors.length > 0)
  return { relays, uncovered }
}
