const MARK_BYTES = 6
const ID_BYTES = 32

const markOf = (id: string): number => Number.parseInt(id.slice(0, 2 * MARK_BYTES), 16)

/**
 * A set of events, each known by the first six bytes of its id. That tells one author's events apart: among a million,
 * some two share a mark about once in 500 such authors.
 */
export class IdMarks {
  static readonly NONE = new IdMarks(new Float64Array(0))

  /** `marks` are sorted and distinct. */
  private constructor(private readonly marks: Float64Array) {}

  private static from(marks: Float64Array): IdMarks {
    return new IdMarks(marks.sort().filter((mark, at) => mark !== marks[at - 1]))
  }

  private static read(packed: Buffer, width: number): IdMarks {
    const length = packed.length / width
    return IdMarks.from(Float64Array.from({ length }, (_, at) => packed.readUIntBE(at * width, MARK_BYTES)))
  }

  /** From ids in hex. */
  static of(ids: Iterable<string>): IdMarks {
    return IdMarks.from(Float64Array.from(ids, markOf))
  }

  /** From whole ids, end to end. */
  static ofPacked(ids: Buffer): IdMarks {
    return IdMarks.read(ids, ID_BYTES)
  }

  /** The reverse of `toBuffer`. */
  static fromBuffer(marks: Buffer): IdMarks {
    return IdMarks.read(marks, MARK_BYTES)
  }

  get size(): number {
    return this.marks.length
  }

  has(id: string): boolean {
    return this.hasMark(markOf(id))
  }

  and(other: IdMarks): IdMarks {
    return new IdMarks(this.marks.filter((mark) => other.hasMark(mark)))
  }

  or(other: IdMarks): IdMarks {
    if (other.size === 0) return this
    const both = new Float64Array(this.size + other.size)
    both.set(this.marks)
    both.set(other.marks, this.size)
    return IdMarks.from(both)
  }

  without(other: IdMarks): IdMarks {
    return new IdMarks(this.marks.filter((mark) => !other.hasMark(mark)))
  }

  toBuffer(): Buffer {
    const packed = Buffer.alloc(this.size * MARK_BYTES)
    for (const [at, mark] of this.marks.entries()) packed.writeUIntBE(mark, at * MARK_BYTES, MARK_BYTES)
    return packed
  }

  private hasMark(mark: number): boolean {
    let [start, end] = [0, this.marks.length]
    while (start < end) {
      const middle = (start + end) >>> 1
      if ((this.marks[middle] as number) < mark) start = middle + 1
      else end = middle
    }
    return this.marks[start] === mark
  }
}
