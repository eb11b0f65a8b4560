import { hash } from 'node:crypto'

/** A repeatable stream of choices. Each `name` has its own, so that one user's pace does not change another's draws. */
export class Chance {
  private draws = 0

  constructor(private readonly name: string) {}

  between(low: number, high: number): number {
    return low + (hash('sha256', `${this.name} ${this.draws++}`, 'buffer').readUInt32BE() / 2 ** 32) * (high - low)
  }

  pick<T>(choices: readonly T[]): T {
    return choices[Math.floor(this.between(0, choices.length))] as T
  }

  shuffle<T>(items: T[]): T[] {
    const placed = items.map((item) => ({ item, place: this.between(0, 1) }))
    return placed.sort((a, b) => a.place - b.place).map(({ item }) => item)
  }
}
