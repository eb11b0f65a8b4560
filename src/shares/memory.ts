import type { Party } from './limit.js'

/** In bytes. */
export interface MemoryPlan {
  /** For each holding, whatever the others take. */
  assured: number
  perClient: number
  total: number
}

/** A holding that has not changed or been used for this long is the first to be taken back. */
const STALLED_MS = 2000

/** What is held for one purpose, such as a page or a connection's unread output. */
export interface Holding {
  readonly bytes: number
  /** False if there is no room; nothing is added then. */
  grow(bytes: number): boolean
  /** By default, by all of it. */
  shrink(bytes?: number): void
  /** Says that it has not stalled. */
  noteUse(): void
}

interface Held {
  party: Party
  bytes: number
  movedAt: number
  giveUp?: () => void
}

/** Memory that is held for clients. When it runs short, it is taken back from who has stalled, then from who holds most. */
export class Memory {
  private total = 0
  private readonly byParty = new Map<Party, number>()
  /** Those that hold something, and can be taken back. */
  private readonly revocable = new Set<Held>()

  constructor(
    private readonly plan: MemoryPlan,
    private readonly onRefusal: () => void = () => {},
    private readonly clock: () => number = () => performance.now(),
  ) {}

  get bytes(): number {
    return this.total
  }

  /** With `giveUp`, it can be taken back: it is emptied, and that function has to let go of what it stood for. */
  holding(party: Party, giveUp?: () => void): Holding {
    const held: Held = { party, bytes: 0, movedAt: 0, giveUp }
    return {
      get bytes() {
        return held.bytes
      },
      grow: (bytes) => this.grow(held, bytes),
      shrink: (bytes = held.bytes) => this.change(held, -Math.min(bytes, held.bytes)),
      noteUse: () => {
        held.movedAt = this.clock()
      },
    }
  }

  private grow(held: Held, bytes: number): boolean {
    const { assured, perClient } = this.plan
    const own = (this.byParty.get(held.party) ?? 0) + bytes
    const hasRoom = held.bytes + bytes <= assured || (own <= perClient && this.makeRoom(held, bytes, own))
    if (hasRoom) this.change(held, bytes)
    else this.onRefusal()
    return hasRoom
  }

  private makeRoom(asking: Held, bytes: number, own: number): boolean {
    while (this.total + bytes > this.plan.total) {
      const loser = this.loser(asking, own)
      if (!loser) return false
      this.change(loser, -loser.bytes)
      this.onRefusal()
      loser.giveUp?.()
    }
    return true
  }

  private loser(asking: Held, own: number): Held | undefined {
    let stalled: Held | undefined
    let largest: Held | undefined
    let [earliest, most] = [this.clock() - STALLED_MS, own]
    for (const held of this.revocable) {
      if (held === asking || held.bytes <= this.plan.assured) continue
      if (held.movedAt < earliest) [stalled, earliest] = [held, held.movedAt]
      const ofParty = this.byParty.get(held.party) ?? 0
      if (ofParty > most) [largest, most] = [held, ofParty]
    }
    return stalled ?? largest
  }

  private change(held: Held, bytes: number): void {
    if (bytes === 0) return
    held.bytes += bytes
    held.movedAt = this.clock()
    this.total += bytes
    const ofParty = (this.byParty.get(held.party) ?? 0) + bytes
    if (ofParty > 0) this.byParty.set(held.party, ofParty)
    else this.byParty.delete(held.party)
    if (held.bytes === 0) this.revocable.delete(held)
    else if (held.giveUp) this.revocable.add(held)
  }
}
