import { bestFirst, COPY, FLOOD, RANKED, type Scored } from './order.js'

export interface Candidate extends Scored {
  seq: number
}

/** The best so many of the candidates that it is offered. */
export class Shortlist {
  /** Some were left out. */
  hasOverflowed = false
  private readonly best: Candidate[] = []
  private readonly copies = new Map<number, number>()
  private least = -Infinity

  constructor(
    private readonly size: number,
    private readonly mindsFloods: boolean,
  ) {}

  /** Whether a candidate with this score would get in. Ask first: most would not. */
  admits(score: number): boolean {
    return score >= this.least
  }

  add(candidate: Candidate): void {
    if (this.mindsFloods) {
      const copies = (this.copies.get(candidate.text) ?? 0) + 1
      this.copies.set(candidate.text, copies)
      // The first few stay, so that reading them shows it to be a flood.
      if (copies > FLOOD) candidate.score += COPY
    }
    if (this.admits(candidate.score) && this.best.push(candidate) > 2 * this.size) this.trim()
  }

  /** Best first. */
  candidates(): Candidate[] {
    this.trim()
    return this.best
  }

  /** Whether it is full, with no copy in it, and with `needsRank` no unranked key either. */
  isFullOfGood(needsRank: boolean): boolean {
    this.trim()
    return this.least > (needsRank ? RANKED / 2 : -RANKED / 2)
  }

  private trim(): void {
    this.best.sort(bestFirst)
    if (this.best.length <= this.size) return
    this.best.length = this.size
    this.least = this.best.at(-1)?.score ?? this.least
    this.hasOverflowed = true
  }
}
