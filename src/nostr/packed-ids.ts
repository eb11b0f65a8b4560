// Event ids end to end in one buffer: a million take 32 MB, where their strings would take four times that.
import { createHash } from 'node:crypto'

const ID_BYTES = 32

export const packIds = (ids: string[]): Buffer => Buffer.from(ids.join(''), 'hex')

export const countIds = (packed: Buffer): number => packed.length / ID_BYTES

export function unpackIds(packed: Buffer): string[] {
  return Array.from({ length: countIds(packed) }, (_, n) => packed.toString('hex', n * ID_BYTES, (n + 1) * ID_BYTES))
}

export function* idPages(packed: Buffer, size: number): Generator<string[]> {
  for (let at = 0; at < packed.length; at += size * ID_BYTES) yield unpackIds(packed.subarray(at, at + size * ID_BYTES))
}

/** As `digestOf`, for ids that are sorted already. */
export function digestOfPacked(sorted: Buffer): string {
  return createHash('sha256').update(sorted.toString('hex'), 'latin1').digest('hex')
}
