import type { Network } from '../../nostr/relay-url.js'
import { now } from '../../runtime/clock.js'
import type { Audit } from '../../shapes/audit.js'
import type { Sql } from '../database.js'

/** The living relay whose audit is most overdue, which no process then takes before `retryAt`. */
export async function claimAudit(sql: Sql, networks: Network[], retryAt: number): Promise<string | undefined> {
  const at = now()
  const [claimed] = await sql<{ url: string }[]>`
    insert into relay_audits as held (relay_id, next_audit_at)
    select r.id, ${retryAt} from relays r join relay_metadata m on m.id = r.latest_check
    left join relay_audits a on a.relay_id = r.id
    where r.online and not r.alias and m.rtt_open is not null and r.network = any(${networks}::text[])
      and coalesce(a.next_audit_at, 0) <= ${at}
    order by a.next_audit_at nulls first, r.id limit 1
    on conflict (relay_id) do update set next_audit_at = excluded.next_audit_at where held.next_audit_at <= ${at}
    returning (select url from relays where id = relay_id)`
  return claimed?.url
}

/** Where it changes what is refuted, the relay is decided and checked again, so that its state and our report follow. */
export async function saveAudit(sql: Sql, audit: Audit, nextAuditAt: number): Promise<void> {
  const refuted = sql`${audit.nips.refuted}::integer[]`
  await sql`
    with relay as (
      select id, url, coalesce(refuted, '{}') <> ${refuted} as is_changed
      from relays left join relay_audits on relay_id = id where url = ${audit.url}
    ), saved as (
      insert into relay_audits (relay_id, next_audit_at, refuted, audit)
      select id, ${nextAuditAt}, ${refuted}, ${JSON.stringify(audit)}::text::json from relay
      on conflict (relay_id) do update set (next_audit_at, refuted, audit) = (excluded.next_audit_at, excluded.refuted, excluded.audit)
    ), marked as (
      insert into undecided_relays select url from relay where is_changed on conflict do nothing
    )
    update relays set next_check_at = least(next_check_at, ${now()}) where id = (select id from relay where is_changed)`
}

/** An audit from before there were warnings, in today's shape. */
const outdated = (audit: Audit): Audit => ({
  ...audit,
  warnings: [],
  nips: { ...audit.nips, partial: [] },
  outdated: true,
})

export async function latestAudit(sql: Sql, url: string): Promise<Audit | null> {
  const [row] = await sql<{ audit: Audit | null }[]>`
    select audit from relay_audits join relays on id = relay_id where url = ${url}`
  if (!row?.audit) return null
  const { audit } = row
  return 'warnings' in audit ? audit : outdated(audit)
}
