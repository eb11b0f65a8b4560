// While `dataset.to` is set, no event is dropped before it is written there. `removeEvents` alone sees to that.
import type postgres from 'postgres'
import { pause } from '../../runtime/clock.js'
import type { Sql } from '../database.js'

/** Rolling waits for the dataset. */
export const AWAITED_CHANNEL = 'relaysonde_dataset_awaited'

const PATIENCE_MS = 30_000
const LOOK_EVERY_MS = 100

export const troubleText = (trouble: string): string => `dataset.to cannot be written: ${trouble}`

/** It lies in the database, so that it binds every process. Null ends it. */
export async function holdFor(sql: Sql, place: string | null): Promise<void> {
  if (place === null) await sql`delete from dataset_hold`
  else {
    await sql`
      insert into dataset_hold as old (place) select ${place} where not exists (select from dataset_hold where place = ${place})
      on conflict (is_one) do update set place = excluded.place, trouble = null`
  }
}

/** The dataset needs the event no more: a condition on anything with a `seq` under the alias `e`. */
export function isWritten(sql: Sql): postgres.Fragment {
  return sql`(not exists (select from dataset_hold)
    or e.seq <= coalesce((select seq from datasets join dataset_hold using (place)), 0) and not exists (
      select from late_sightings late
      where late.seq = e.seq and late.n > (select sighting from datasets join dataset_hold using (place)) offset 0))`
}

/** Has the events written now, if they are not. If that fails or takes long, it says so in words that may be public. */
export async function untilWritten(sql: Sql, seqs: number[], signal: AbortSignal): Promise<string | undefined> {
  const given = `{${seqs.join()}}`
  for (const until = performance.now() + PATIENCE_MS; ; await pause(LOOK_EVERY_MS, signal)) {
    signal.throwIfAborted()
    const [hold] = await sql<{ trouble: string | null }[]>`
      select trouble from dataset_hold where exists (select from unnest(${given}::text::bigint[]) e (seq) where not ${isWritten(sql)})`
    if (!hold) return undefined
    await sql`update dataset_hold set is_awaited = true where not is_awaited returning pg_notify(${AWAITED_CHANNEL}, '')`
    if (hold.trouble !== null) return troubleText(hold.trouble)
    if (performance.now() > until) return 'the oldest events have yet to be written to dataset.to'
  }
}

export async function readHold(sql: Sql): Promise<{ trouble: string | null; isAwaited: boolean } | undefined> {
  const [hold] = await sql<{ trouble: string | null; isAwaited: boolean }[]>`
    select trouble, is_awaited as "isAwaited" from dataset_hold`
  return hold
}

/** How the latest run to a place ended. */
export async function noteTrouble(sql: Sql, place: string, trouble: string | null): Promise<void> {
  await sql`update dataset_hold set trouble = ${trouble} where place = ${place} and trouble is distinct from ${trouble}::text`
}
