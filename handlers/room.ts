import type { Selection } from '../src/nostr/selection.js'
import type { Span } from '../src/nostr/spans.js'
import { Problem } from '../src/runtime/problem.js'
import { forCustomer } from '../src/store/archive/owner.js'
import { holdsAny } from '../src/store/archive/provenance.js'
import type { Abilities } from './define.js'

/**
 * Refuses a job for which nothing can be stored, unless the archive already has something of what it asks for, which can
 * always be delivered. With `url`, only what was seen on that relay counts.
 */
export async function requireRoom(
  { archive, db }: Abilities,
  customer: string,
  wanted: Selection & Span,
  url?: string,
): Promise<void> {
  const refusal = await archive.refusal(forCustomer(customer))
  if (refusal && !(await holdsAny(db.sql, wanted, url))) throw new Problem('unavailable', refusal)
}
