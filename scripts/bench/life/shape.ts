// What the simulated relays are like. Sizes, copies and round trips follow the figures that BigBrotr published.
import type { RelayOptions } from '../../../test/support/relay.js'
import type { Chance } from '../../soak/chance.js'

/** An `idle` relay has a history and gets nothing new. The history of a `bottomless` or `junk` one goes back to 1970. */
export type Role = 'ordinary' | 'idle' | 'empty' | 'bottomless' | 'junk'

export interface Shape {
  role: Role
  software: string
  options: RelayOptions
  /** Its part of the network's events, against the others'. */
  weight: number
  roundTripMs: number
}

export const PRIVATE_KINDS = [4, 1059]
const withheld = { kinds: PRIVATE_KINDS, when: 'after' } as const
const nip77 = { negentropy: 'real', negentropyMax: 50_000, cap: 500, compress: true } as const

/** Each is a twelfth of the relays. */
const SOFTWARE: Record<string, RelayOptions> = {
  'NIP-77': { ...nip77, maxSubscriptions: 200 },
  'no COUNT': { cap: 1000, count: 'unknown' },
  COUNT: { cap: 500, compress: true },
  'rate limit, no COUNT': {
    cap: 500,
    count: 'unknown',
    maxSubscriptions: 20,
    rateLimit: { count: 240, perMs: 60_000 },
  },
  'NIP-77, withholding': { ...nip77, withheld },
  'no broad filters': { cap: 500, broad: 'refuse' },
  'exclusive bounds, no COUNT': { cap: 300, count: 'unknown', exclusive: 'both' },
  'small pages': { cap: 100, maxSubscriptions: 20, negentropy: 'blocked' },
  'NIP-77, no COUNT': { ...nip77, count: 'unknown', maxSubscriptions: 20 },
  'withholding, no COUNT': { cap: 500, count: 'unknown', withheld: { ...withheld, when: 'before' } },
  login: { cap: 500, auth: 'optional', compress: true },
  'NIP-67': { cap: 500, hints: true },
}

/** Events on a relay, at each quantile. */
const SIZES = [
  [0, 50],
  [0.1, 500],
  [0.5, 200_000],
  [0.9, 3e6],
  [1, 45e6],
]

function sizeAt(quantile: number): number {
  const above = SIZES.findIndex(([at]) => at > quantile)
  const [[from, low], [to, high]] = SIZES.slice(above - 1, above + 1)
  return low * (high / low) ** ((quantile - from) / (to - from))
}

/** Seven shares no factor with twelve, so in a large network every software has idle and empty relays. */
function roleOf(index: number, count: number): Role {
  if (index === 11) return 'junk'
  if (index < Math.min(3, count / 20)) return 'bottomless'
  if (index < 12 || index % 7 !== 5) return 'ordinary'
  return Math.floor(index / 7) % 3 === 0 ? 'empty' : 'idle'
}

export function shapesOf(count: number, chance: Chance): Shape[] {
  const sizes = chance.shuffle(Array.from({ length: count }, (_, rank) => sizeAt((rank + 0.5) / count)))
  return sizes.map((weight, index) => {
    const [software, options] = Object.entries(SOFTWARE)[index % 12]
    const roundTripMs = Math.round(250 * 2 ** (chance.between(-1, 1) + chance.between(-1, 1)))
    return { role: roleOf(index, count), software, options, weight, roundTripMs }
  })
}

/** The number of relays that an event is on: one for 42%, a median of 2 and a mean of 4.7. */
export function copiesOf(chance: Chance): number {
  if (chance.between(0, 1) < 0.42) return 1
  return 2 + Math.floor(Math.log(1 - chance.between(0, 1)) / Math.log(0.844))
}

/** Gives a function that draws so many different `choices`, each as often as its weight says. */
export function drawByWeight<T extends { weight: number }>(choices: T[], chance: Chance): (count: number) => T[] {
  const total = choices.reduce((sum, { weight }) => sum + weight, 0)
  const heaviestFirst = choices.toSorted((a, b) => b.weight - a.weight)
  return (count) => {
    const drawn = new Set<T>()
    let left = total
    while (drawn.size < Math.min(count, choices.length)) {
      let roll = chance.between(0, left)
      const choice = heaviestFirst.find((each) => {
        if (!drawn.has(each)) roll -= each.weight
        return roll < 0
      })
      if (!choice) break
      drawn.add(choice)
      left -= choice.weight
    }
    return [...drawn]
  }
}
