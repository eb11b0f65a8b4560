import type postgres from 'postgres'
import type { RelayFilter, RelayList, RelayQuery, RelayState, RelayStats } from '../../shapes/relay-state.js'
import type { Sql } from '../database.js'

/** Of each thing that relays are counted by, the commonest values that are given. */
const MAX_COUNTED = 250

type Filter = RelayFilter & { unlessPaid?: boolean }

interface StateRow {
  state: RelayState
  lapsed: boolean
}

/** With the consensus loop stopped nothing decides again, and an old "online" must not be served as true. */
function stateOf({ state: stored, lapsed }: StateRow): RelayState {
  // A state from an earlier version lacks these until it is decided again.
  const { readable = null, uptime = null, cause = null } = stored
  const state = { ...stored, readable, uptime, cause }
  if (!lapsed) return state
  const { online: _, ...support } = state.support
  return {
    ...state,
    online: null,
    readable: null,
    rtt: { open: null, read: null, write: null },
    support: { ...support, rtt: {} },
  }
}

export async function selectState(sql: Sql, url: string, now: number): Promise<RelayState | undefined> {
  const [row] = await sql<StateRow[]>`select state, valid_until < ${now} as lapsed from relay_states where url = ${url}`
  return row && stateOf(row)
}

/** `softwareName` in lower case. The counts and the filter share it, so that a count is exactly its filter's total. */
const shortSoftware = (sql: Sql): postgres.Fragment =>
  sql`lower(coalesce(nullif(btrim(regexp_replace(regexp_replace(software, '(\\.git)?/*$', ''), '^.*/', '')), ''), software))`

function matching(sql: Sql, filter: Filter, now: number): postgres.Fragment {
  const { nips, network, software, country, search, online, free, writable, readable, max_rtt, min_uptime } = filter
  const current = sql`valid_until >= ${now}`
  // What a relay once allowed is not known of one that is dead, or that we cannot open.
  const isUp = sql`online and ${current} and not failing`
  return sql`and`.join([
    sql`true`,
    (free || writable || readable) && isUp,
    nips && sql`nips @> ${nips}::integer[]`,
    network && sql`network = any(${network}::text[])`,
    country && sql`country = any(${country}::text[])`,
    software !== undefined && sql`strpos(lower(software), ${software}) > 0`,
    filter.software_is !== undefined && sql`${shortSoftware(sql)} = lower(${filter.software_is})`,
    search !== undefined && sql`(strpos(lower(url), ${search}) > 0 or strpos(lower(name), ${search}) > 0)`,
    online !== undefined && sql`online = ${online} and ${current}`,
    free !== undefined && sql`free = ${free}`,
    filter.unlessPaid && sql`free is not false`,
    writable !== undefined && sql`writable = ${writable}`,
    readable !== undefined && sql`readable = ${readable} and ${current}`,
    min_uptime !== undefined && sql`uptime >= ${min_uptime}`,
    max_rtt !== undefined && sql`rtt_open <= ${max_rtt} and ${current}`,
  ])
}

function ordered(sql: Sql, { sort, near }: Pick<RelayQuery, 'sort' | 'near'>, now: number): postgres.Fragment {
  const current = sql`valid_until >= ${now}`
  const rtt = sql`case when ${current} then rtt_open end`
  return sql`,`.join([
    // Whatever others say, we recommend no relay that we ourselves could not open.
    sort !== 'url' && sql`failing`,
    // The cosine of the angle between two places: the larger, the nearer.
    near &&
      sql`sind(latitude) * sind(${near.latitude}) + cosd(latitude) * cosd(${near.latitude})
        * cosd(longitude - ${near.longitude}) desc nulls last`,
    {
      support: sql`case when ${current} then attested else 0 end desc, ${rtt}, last_seen desc`,
      rtt,
      monitors: sql`monitors desc, ${rtt}`,
      last_seen: sql`last_seen desc`,
      url: false,
    }[sort],
    sql`url`,
  ])
}

export async function selectStates(sql: Sql, query: RelayQuery, now: number): Promise<RelayList> {
  const [where, order] = [matching(sql, query, now), ordered(sql, query, now)]
  // The page is chosen by URL first, so that the sort does not carry every state along.
  const [{ total, page }] = await sql<[{ total: number; page: StateRow[] }]>`
    select (select count(*) from relay_states where ${where}) as total, (
      select coalesce(json_agg(json_build_object('state', state, 'lapsed', valid_until < ${now}) order by place), '[]')
      from unnest(array(
        select url from relay_states where ${where} order by ${order} limit ${query.limit} offset ${query.offset}
      )) with ordinality as chosen(url, place) join relay_states using (url)
    ) as page`
  return { relays: page.map(stateOf), total }
}

export async function selectUrls(sql: Sql, filter: Filter, now: number): Promise<string[]> {
  const [{ urls }] = await sql<[{ urls: string[] }]>`
    select to_json(array(
      select url from relay_states where ${matching(sql, filter, now)} order by ${ordered(sql, { sort: 'support' }, now)}
    )) as urls`
  return urls
}

export async function selectStats(sql: Sql, filter: RelayFilter, now: number): Promise<RelayStats> {
  const rows = await sql<{ by: string; value: string; count: number }[]>`
    with chosen as materialized (select * from relay_states where ${matching(sql, filter, now)})
    select by, value, count(*) from (
      select by, value from chosen, lateral (values ('software', ${shortSoftware(sql)}), ('country', country), ('network', network),
        ('online', (online and valid_until >= ${now} or null)::text), ('total', '')) as counted(by, value)
      union all select 'nips', unnest(nips)::text from chosen
    ) each where value is not null group by by, value order by value`
  const counts = (by: string): Record<string, number> => {
    const commonest = rows.filter((row) => row.by === by).sort((a, b) => b.count - a.count)
    return Object.fromEntries(commonest.slice(0, MAX_COUNTED).map(({ value, count }) => [value, count]))
  }
  return {
    total: counts('total')[''] ?? 0,
    online: counts('online').true ?? 0,
    software: counts('software'),
    country: counts('country'),
    network: counts('network'),
    nips: counts('nips'),
  }
}
