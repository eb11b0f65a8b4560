import type { EventFilter } from '../../nostr/filter.js'
import { hllOf, TAIL_BYTES } from '../../nostr/hyperloglog.js'
import type { Sql } from '../database.js'
import { matching } from './matching.js'
import type { Viewer } from './visibility.js'

/** As `countEvents` for one filter, with the HyperLogLog of the events' authors at an offset that `hllOffset` gave. */
export async function countWithHll(
  sql: Sql,
  filter: EventFilter,
  viewer: Viewer,
  { most, offset }: { most: number; offset: number },
): Promise<{ count: number; hll: string }> {
  const { rows } = matching(sql, { filter, viewer, each: most + 1, trustsIndex: true })
  const registers = await sql<{ register: number; tail: string; count: number }[]>`
    select get_byte(pubkey, ${offset}) as register, count(*),
      min(encode(substring(pubkey from ${offset + 2}::integer for ${TAIL_BYTES}::integer), 'hex') collate "C") as tail
    from (
      select coalesce(
        (select pubkey from events where seq = counted.seq), (select pubkey from own_events where id = counted.id limit 1)
      ) as pubkey
      from (select distinct on (id) id, seq from (${rows}) e) counted offset 0
    ) authors group by 1`
  return { count: registers.reduce((sum, { count }) => sum + count, 0), hll: hllOf(registers) }
}
