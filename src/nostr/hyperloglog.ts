// NIP-45's HyperLogLog, by which a client merges the counts of several relays.
import { hash } from 'node:crypto'
import { isHex } from './event.js'
import type { EventFilter } from './filter.js'

const REGISTERS = 256
/** Of a key, after the byte that names its register. */
export const TAIL_BYTES = 7

/** The byte of an author's key that names its register. Undefined where the NIP leaves open which tag is the first. */
export function hllOffset([filter, ...others]: EventFilter[]): number | undefined {
  const values = [...(filter?.tags.values() ?? [])].flatMap((set) => [...set])
  const [value] = values
  if (value === undefined || values.length > 1 || others.length > 0) return undefined
  const named = /^\d+:([0-9a-f]{64}):/.exec(value)?.[1] ?? value
  const hex = isHex(named) ? named : hash('sha256', value)
  return Number.parseInt(hex.charAt(32), 16) + 8
}

/** From the least tail of each register, in hex, which is the one with the most leading zeros. */
export function hllOf(leastTails: { register: number; tail: string }[]): string {
  const registers = Buffer.alloc(REGISTERS)
  for (const { register, tail } of leastTails) {
    const value = BigInt(`0x${tail}`)
    registers[register] = 8 * TAIL_BYTES - (value === 0n ? 0 : value.toString(2).length) + 1
  }
  return registers.toString('hex')
}
