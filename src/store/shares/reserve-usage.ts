import type { Footprint } from '../../shares/room.js'
import type { Sql } from '../database.js'
import { readFootprints } from './footprints.js'

interface Taken {
  answerBytes: number
  heldBytes: number
}

/** As `relaysonde usage` shows it. */
export interface ReserveUsage extends Taken {
  /** Null without a `storage.max_size`. */
  size: number | null
  customers: (Taken & { pubkey: string })[]
}

export async function reserveUsage(sql: Sql, size: number | undefined, most: number): Promise<ReserveUsage> {
  const { all, customers } = await readFootprints(sql, most)
  const taken = ({ answers, held }: Footprint): Taken => ({ answerBytes: answers, heldBytes: held })
  return {
    size: size ?? null,
    ...taken(all),
    customers: [...customers].map(([pubkey, own]) => ({ pubkey, ...taken(own) })),
  }
}
