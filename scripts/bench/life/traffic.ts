import type { Figure } from '../measure.js'
import type { Books } from './simulated-relay.js'

const total = (books: Books[], key: 'down' | 'up' | 'wire' | 'fresh'): number =>
  books.reduce((sum, each) => sum + each[key], 0)

const perNewByte = (books: Books[], key: 'down' | 'up' | 'wire'): number => total(books, key) / total(books, 'fresh')

/** The cost of so many `cycles` of the steady state. */
export function judgeTraffic(books: Books[], cycles: number): Figure[] {
  const active = books.filter(({ fresh }) => fresh > 0)
  const [dearest] = [...new Set(active.map(({ software }) => software))]
    .map((name) => ({
      name,
      value: perNewByte(
        active.filter(({ software }) => software === name),
        'down',
      ),
    }))
    .sort((a, b) => b.value - a.value)
  const idle = books
    .filter(({ role }) => role === 'idle' || role === 'empty')
    .map(({ role, software, down, up, wire }) => ({
      name: `${role}, ${software}`,
      value: Math.max(down + up, wire) / cycles / 1000,
    }))
    .sort((a, b) => b.value - a.value)
  return [
    {
      name: `followed, of ${books.length}`,
      value: books.filter(({ isFollowed }) => isFollowed).length,
      unit: 'relays',
    },
    { name: 'down for each byte that is new on a relay', value: perNewByte(books, 'down'), unit: 'bytes', atMost: 4 },
    { name: `the same on the dearest sort (${dearest?.name})`, value: dearest?.value ?? Number.NaN, unit: 'bytes' },
    { name: 'the same on the wire, both ways', value: perNewByte(books, 'wire'), unit: 'bytes' },
    {
      name: `a cycle on the dearest of ${idle.length} idle relays (${idle[0]?.name})`,
      value: idle[0]?.value ?? Number.NaN,
      unit: 'KB',
      atMost: 5,
    },
  ]
}
