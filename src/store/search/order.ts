// The order of search results. The index's candidates are scored by a guess at their match, and hits by the true one.
import { DAY, MINUTE, now } from '../../runtime/clock.js'

/** More than all else together, so that every ranked key comes before every other. */
export const RANKED = 1000
/** Points. A name that matches counts for more than any rank; among notes, a month of age costs what 50 of rank give. */
const WEIGHTS = { profileMatch: 300, profile: -60, match: 40, rank: 0.3, ageDoubling: -3 }
/** So many copies of one text are a flood. */
export const FLOOD = 5
/** Takes a flood's copies behind all else. */
export const COPY = -2 * RANKED

/** Dated later than a wrong clock explains. */
export const isAhead = (createdAt: number, at: number = now()): boolean => createdAt > at + 15 * MINUTE

export type Scorer = (isProfile: boolean, match: number, rank: number, createdAt: number) => number

export function scorer(includesSpam: boolean, at: number = now()): Scorer {
  return (isProfile, match, rank, createdAt) => {
    const tier = rank > 0 && !includesSpam ? RANKED : 0
    if (isProfile) return tier + WEIGHTS.profile + WEIGHTS.profileMatch * match + rank
    // A date in the future is as bad as the first there is.
    const age = isAhead(createdAt, at) ? at : Math.max(0, at - createdAt)
    return tier + WEIGHTS.match * match + WEIGHTS.rank * rank + WEIGHTS.ageDoubling * Math.log2(1 + age / DAY)
  }
}

export interface Scored {
  score: number
  createdAt: number
  isProfile: boolean
  author: number
  /** The same for copies. */
  text: number
}

export const bestFirst = (a: Scored, b: Scored): number => b.score - a.score || b.createdAt - a.createdAt

/** Unranked keys are free, so all their copies count together. A ranked person's "good morning" is their own. */
export const textOf = (fingerprint: number, author: number, rank: number): number =>
  rank > 0 ? fingerprint + author : fingerprint

/** Whether a flood's copy goes to the end of the page, and is not left out. Namesakes may be different people. */
export const trails = (copy: Pick<Scored, 'isProfile' | 'author'>, best: Scored): boolean =>
  copy.isProfile || copy.author === best.author

/** For hits that are in order. Of a flood, only the best keeps its place. */
export function withoutFloods<Hit extends Scored>(hits: Hit[]): Hit[] {
  const texts = new Map<number, { best: Hit; copies: number }>()
  for (const hit of hits) {
    const { best, copies } = texts.get(hit.text) ?? { best: hit, copies: 0 }
    texts.set(hit.text, { best, copies: copies + 1 })
  }
  const [placed, trailing]: [Hit[], Hit[]] = [[], []]
  for (const hit of hits) {
    const { best = hit, copies = 0 } = texts.get(hit.text) ?? {}
    if (hit === best || copies < FLOOD) placed.push(hit)
    else if (trails(hit, best)) trailing.push({ ...hit, score: hit.score + COPY })
  }
  return [...placed, ...trailing]
}
