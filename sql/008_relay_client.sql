-- What relays have shown of themselves, so that no session has to find it out again. Each habit lasts a day.
create table relay_habits (
  url text primary key,
  habits jsonb not null, -- name: [value, when it was last seen]
  seen_at bigint not null -- the latest of those times
);

-- Seconds that were called covered on one empty page alone. The loop reads them again when it has nothing else to do.
alter table sync_coverage add column unconfirmed int8multirange not null default '{}';
update sync_coverage set unconfirmed = covered;

-- A relay may take fewer reports than are made. They leave newest first, which a negative outbox.seq brings about, and
-- by priority: 2 if a relay is new or its single-letter tags changed, 3 if the last report was never sent, otherwise 4.
update outbox set seq = -seq where priority = 2;

create or replace function publish_events(publications jsonb, queued bigint) returns void
language plpgsql set enable_seqscan = off set plan_cache_mode = force_generic_plan set jit = off as $$
declare
  notified bigint;
begin
  with given as (
    select *, nextval('own_events_seq') as seq from jsonb_to_recordset(publications) as t (
      id bytea, pubkey bytea, created_at bigint, kind integer, address bytea, expires_at bigint, keep_until bigint,
      tag_hashes text[], json text, priority smallint, job text, urls text[], trusted_urls text[]
    )
  ), kept as (
    insert into own_events as held (seq, created_at, expires_at, keep_until, kind, address, id, pubkey, tag_hashes, json)
    select distinct on (address) seq, created_at, expires_at, keep_until, kind, address, id, pubkey, tag_hashes, json
    from given order by address, created_at desc, id
    on conflict (address) do update set
      seq = excluded.seq, created_at = excluded.created_at, expires_at = excluded.expires_at,
      keep_until = excluded.keep_until, id = excluded.id, tag_hashes = excluded.tag_hashes, json = excluded.json
    where (excluded.created_at, held.id) >= (held.created_at, excluded.id)
    returning seq, address, id
  ), owed as (
    select kept.*, url, min(job) as job, bool_or(url = any (trusted_urls)) as trusted,
      min(case when priority = 2 and tag_hashes = (select tag_hashes from own_events e where e.address = kept.address)
        then 4 else priority end) as priority
    from kept join given using (id), unnest(urls) url
    group by kept.seq, kept.address, kept.id, url
  ), dropped as (
    delete from outbox
    where address = any (array(select address from kept)) and event_id not in (select id from kept)
      and (address, relay_url) not in (select address, url from owed)
  ), added as (
    insert into outbox as unsent (seq, queued_at, priority, trusted, address, event_id, job, relay_url)
    select case when priority < 2 then seq else -seq end, queued, priority, trusted, address, id, job, url from owed
    on conflict (address, relay_url) do update set
      seq = excluded.seq, queued_at = excluded.queued_at, trusted = excluded.trusted, event_id = excluded.event_id,
      priority = least(unsent.priority, excluded.priority, 3), attempts = 0, retry_at = 0
  )
  select count(pg_notify(channel, payload)) into notified from (
    select distinct 'relaysonde_outbox' as channel, least(priority, 1) || url as payload from owed
    union all
    -- A payload holds 8,000 bytes.
    select 'relaysonde_own_events', string_agg(encode(id, 'hex'), ',' order by seq) from kept group by seq / 100
  ) notifications;
end $$;

create or replace function outbox_due(url text, background boolean, due_at bigint, skipped text[], most integer)
returns table (id text, address text, trusted boolean, attempts integer, "json" text)
language plpgsql stable
set enable_seqscan = off set enable_sort = off set plan_cache_mode = force_generic_plan set jit = off as $$
begin
  return query
  select encode(o.event_id, 'hex'), encode(o.address, 'hex'), o.trusted, o.attempts,
    (select e.json from own_events e where e.address = o.address)
  from outbox o
  where o.relay_url = url and o.priority between background::integer and background::integer * 4
    and o.retry_at <= due_at and encode(o.event_id, 'hex') <> all (skipped)
    and (o.job is null or (
      select true from outbox earlier
      where earlier.attempts > 0 and earlier.job = o.job and (earlier.relay_url = url and earlier.seq < o.seq) is true
      limit 1
    ) is null)
  order by o.priority, o.seq limit most;
end $$;
