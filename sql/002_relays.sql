-- The relays that we know of, and what our own checks found.

create table relays (
  id integer generated always as identity primary key,
  url text not null unique,
  network text not null check (network in ('clearnet', 'tor', 'i2p', 'loki')),
  host text not null, -- what per-host limits count by
  site text not null, -- the registrable domain
  -- How much the URL looks like a real relay's, from 2 (a host's root, or a usual path) to 0 (any other path).
  plausibility smallint not null,
  source text not null, -- where it was first learnt: seed, api, event, job or alias
  source_detail text, -- the list's address, or the event's kind and id
  discovered_at bigint not null,
  -- The rest is the monitor's.
  latest_check bigint, -- relay_metadata.id
  checked_at bigint,
  online boolean, -- by the latest check; null when it could not tell
  last_online_at bigint,
  offline_since bigint,
  alias boolean not null default false, -- it answers just as a made-up path on its host does
  next_check_at bigint not null default 0,
  claimed_until bigint not null default 0 -- it waits in the work queue; while it is checked, it has a lease instead
);
create index relays_host on relays (host);
create index relays_site on relays (site);
create index relays_due on relays (next_check_at);
create index relays_claimed on relays (claimed_until) where claimed_until > 0;

-- Both are keyed by the SHA-256 of their content, so that an unchanged finding is stored once.
create table nip11 (
  id bytea primary key,
  document jsonb not null -- without relay_metadata.nip11_counters
);

create table nip66 (
  id bytea primary key,
  requirements jsonb not null,
  errors jsonb not null,
  tls jsonb,
  dns jsonb,
  geo jsonb
);

-- One row for each check. Old ones are merged, into the last of each relay, day and verdict.
create table relay_metadata (
  id bigint generated always as identity primary key,
  checked_at bigint not null,
  relay_id integer not null references relays on delete cascade,
  checks integer not null default 1, -- how many were merged into this row
  seconds integer not null, -- how long the verdict stood; for the latest, how long it may stand
  rtt_open integer,
  rtt_read integer,
  rtt_write integer,
  online boolean,
  readable boolean,
  writable boolean,
  nip11_id bytea, -- nip11.id
  nip66_id bytea not null, -- nip66.id
  nip11_counters jsonb -- fields of the document that change all the time; kept for the latest check only
);
create index relay_metadata_history on relay_metadata (relay_id, checked_at);

create view relay_metadata_latest as
select r.id as relay_id, r.url, r.network, r.alias, m.id as check_id, m.checked_at, m.online, m.readable, m.writable,
  m.rtt_open, m.rtt_read, m.rtt_write, nip11.document || coalesce(m.nip11_counters, '{}') as nip11,
  nip66.requirements, nip66.errors, nip66.tls, nip66.dns, nip66.geo
from relays r
join relay_metadata m on m.id = r.latest_check
join nip66 on nip66.id = m.nip66_id
left join nip11 on nip11.id = m.nip11_id;

-- The state of all relays, hour by hour, for plots. Aliases are not counted.
create table relay_counts (
  hour bigint primary key,
  known integer not null,
  online integer not null,
  offline integer not null
);

-- Adds the relays in a JSON array, earlier ones first, as far as the caps allow. Returns how many were new, and how
-- many a cap kept out. `host_caps` has one entry for each plausibility, from 0, and `network_caps` one for each
-- network, by name. Seeds are not held to the latter.
create function insert_relay(batch jsonb, seen bigint, host_caps integer[], site_cap integer, network_caps jsonb)
returns table (added integer, capped integer)
language plpgsql as $$
begin
  perform pg_advisory_xact_lock('relays'::regclass::oid::integer, 0);
  return query
  with fresh as materialized (
    select distinct on (b.url) b.*
    from rows from (jsonb_to_recordset(batch) as (
      url text, network text, host text, site text, plausibility smallint, source text, detail text
    )) with ordinality b (url, network, host, site, plausibility, source, detail, place)
    where not exists (select from relays r where r.url = b.url)
    order by b.url, b.place
  ), on_host as materialized (
    select host, plausibility, count(*) as held from relays where host in (select host from fresh) group by 1, 2
  ), on_site as materialized (
    select site, count(*) as held from relays where site in (select site from fresh) group by 1
  ), on_network as materialized (
    select network, count(*) as held from relays group by 1
  ), by_host as (
    select fresh.*, coalesce(held, 0) + row_number() over (partition by host, plausibility order by place) as nth
    from fresh left join on_host using (host, plausibility)
  ), by_site as (
    select by_host.*, coalesce(held, 0) + row_number() over (partition by site order by place) as nth_on_site
    from by_host left join on_site using (site) where nth <= host_caps[plausibility + 1]
  ), by_network as (
    select by_site.*, coalesce(held, 0) + row_number() over (partition by network order by place) as nth_on_network
    from by_site left join on_network using (network) where nth_on_site <= site_cap
  ), inserted as (
    insert into relays (url, network, host, site, plausibility, source, source_detail, discovered_at)
    select url, network, host, site, plausibility, source, detail, seen from by_network
    where source = 'seed' or nth_on_network <= (network_caps ->> network)::integer order by place
    returning 1
  )
  select count(*)::integer, ((select count(*) from fresh) - count(*))::integer from inserted;
end $$;

-- Stores a JSON array of checks, at most one a relay, and moves each relay's state and schedule on. Returns the URLs
-- that were stored: a check that is already there, or older than the latest, is not. Each is announced on the channel
-- relay_checked.
create function insert_relay_metadata(batch jsonb) returns setof text
language plpgsql as $$
begin
  -- One writer of relays at a time: no deadlocks, and no clean-up takes a finding that is about to be used.
  perform pg_advisory_xact_lock('relays'::regclass::oid::integer, 0);
  return query
  with given as materialized (
    select b.*, r.id as relay_id, r.latest_check,
      sha256(convert_to(b.nip11::text, 'UTF8')) as nip11_id,
      sha256(convert_to(jsonb_build_array(requirements, errors, tls, dns, geo)::text, 'UTF8')) as nip66_id
    from jsonb_to_recordset(batch) b (
      url text, checked_at bigint, online boolean, readable boolean, writable boolean, rtt_open integer,
      rtt_read integer, rtt_write integer, nip11 jsonb, nip11_counters jsonb, requirements jsonb, errors jsonb,
      tls jsonb, dns jsonb, geo jsonb, alias boolean, next_check_at bigint, follows bigint
    ) join relays r on r.url = b.url
    where r.latest_check is not distinct from b.follows or r.checked_at < b.checked_at
  ), documents as (
    insert into nip11 select nip11_id, g.nip11 from given g where nip11_id is not null on conflict do nothing
  ), findings as (
    insert into nip66 select nip66_id, requirements, errors, tls, dns, geo from given on conflict do nothing
  ), superseded as (
    update relay_metadata m set seconds = least(m.seconds, greatest(g.checked_at - m.checked_at, 1)), nip11_counters = null
    from given g where m.id = g.latest_check
  ), stored as (
    insert into relay_metadata (
      checked_at, relay_id, seconds, rtt_open, rtt_read, rtt_write, online, readable, writable, nip11_id, nip66_id,
      nip11_counters
    )
    select checked_at, relay_id, least(2 * (next_check_at - checked_at), 2147483647), rtt_open, rtt_read, rtt_write,
      online, readable, writable, nip11_id, nip66_id, nip11_counters
    from given returning id, relay_id
  ), moved as (
    update relays r set
      latest_check = s.id, checked_at = g.checked_at, online = g.online, alias = coalesce(g.alias, r.alias),
      last_online_at = case when g.online then g.checked_at else r.last_online_at end,
      offline_since = case when g.online then null when not g.online then coalesce(r.offline_since, g.checked_at)
        else r.offline_since end,
      next_check_at = g.next_check_at, claimed_until = 0
    from given g join stored s using (relay_id) where r.id = g.relay_id
    returning r.url, r.online, r.checked_at
  )
  select url from moved,
    pg_notify('relay_checked', json_build_object('url', url, 'online', online, 'checkedAt', checked_at)::text);
end $$;
