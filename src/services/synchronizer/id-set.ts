import { createHash, randomInt } from 'node:crypto'
import { setImmediate as breathe } from 'node:timers/promises'

const SHARDS = 256
const [FREE, CLAIMED, CONFIRMED] = [0, 1, 2]
/** A state byte, then the id. */
const SLOT = 33

interface Shard {
  slots: Buffer
  used: number
}

/**
 * The ids that a sync met, at about 55 bytes each where a Set of strings takes 120 and burdens the collector. An id is
 * claimed when the relay names it, and confirmed when its event is known to be valid and stored.
 */
export class IdSet {
  confirmed = 0
  private claimed = 0
  /** By first byte, so that they grow, and are sorted, a small piece at a time. */
  private readonly shards: Shard[] = Array.from({ length: SHARDS }, () => ({ slots: Buffer.alloc(0), used: 0 }))
  private readonly key = Buffer.alloc(32)
  /** Secret, so that a relay cannot choose ids that collide. */
  private readonly salt = randomInt(2 ** 32)

  /** False if the id is new and there are already `max`. */
  claim(id: string, max: number): boolean {
    return this.mark(id, CLAIMED, max)
  }

  confirm(id: string): void {
    this.mark(id, CONFIRMED, Number.POSITIVE_INFINITY)
  }

  /** The confirmed ids in ascending order, a shard at a time. */
  *sorted(): Generator<string[]> {
    for (const { slots } of this.shards) {
      const ids: string[] = []
      for (let at = 0; at < slots.length; at += SLOT) {
        if (slots[at] === CONFIRMED) ids.push(slots.toString('hex', at + 1, at + SLOT))
      }
      if (ids.length > 0) yield ids.sort()
    }
  }

  async digest(): Promise<string> {
    const hash = createHash('sha256')
    for (const ids of this.sorted()) {
      hash.update(ids.join(''), 'latin1')
      if (ids.length > 100) await breathe()
    }
    return hash.digest('hex')
  }

  private mark(id: string, state: number, max: number): boolean {
    this.key.write(id, 'hex')
    const shard = this.shards[this.key.readUInt8()] as Shard
    if (shard.used * SLOT >= shard.slots.length * 0.75) this.grow(shard)
    const { slots } = shard
    const at = this.place(slots, this.key, 0)
    if (slots[at] === FREE) {
      if (this.claimed >= max) return false
      slots.set(this.key, at + 1)
      shard.used++
      this.claimed++
    }
    if (slots[at] === CONFIRMED) return true
    if (state === CONFIRMED) this.confirmed++
    slots[at] = state
    return true
  }

  private grow(shard: Shard): void {
    const old = shard.slots
    shard.slots = Buffer.alloc(Math.max(8, Math.ceil((old.length / SLOT) * 1.6)) * SLOT)
    for (let at = 0; at < old.length; at += SLOT) {
      if (old[at] !== FREE) old.copy(shard.slots, this.place(shard.slots, old, at + 1), at, at + SLOT)
    }
  }

  /** The offset of the slot that holds the id at `start` of `source`, or of the free one where it belongs. */
  private place(slots: Buffer, source: Buffer, start: number): number {
    let mixed = this.salt
    for (let word = 0; word < 32; word += 4) {
      mixed = Math.imul(mixed ^ source.readInt32LE(start + word), 0x9e3779b1)
      mixed ^= mixed >>> 15
    }
    for (let at = ((mixed >>> 0) % (slots.length / SLOT)) * SLOT; ; at = (at + SLOT) % slots.length) {
      let same = 0
      while (same < 32 && slots[at + 1 + same] === source[start + same]) same++
      if (slots[at] === FREE || same === 32) return at
    }
  }
}
