-- What the bot signed itself. Apart from the archive, so that neither its size limit nor its retention touches these.
create table own_events (
  seq bigint not null, -- the order of publishing
  created_at bigint not null,
  expires_at bigint, -- NIP-40
  keep_until bigint, -- null: until it is replaced
  kind integer not null,
  address bytea primary key, -- as events.address; the id for an event that has no address
  id bytea not null,
  pubkey bytea not null,
  tag_hashes text[] not null, -- of the single-letter tags, for filters
  json text not null -- the whole event, exactly as it is sent
);
create sequence own_events_seq owned by own_events.seq;
create index own_events_id on own_events (id);
create index own_events_time on own_events (created_at);
create index own_events_author on own_events (pubkey);
create index own_events_kind on own_events (kind, created_at);
-- No pending list: every job looks its answer up by tag, and each look-up would read the whole list.
create index own_events_tags on own_events using gin (tag_hashes) with (fastupdate = off);
create index own_events_keep on own_events (keep_until) where keep_until is not null;

-- One row for each event that a relay has yet to take. A newer version takes over the row of an unsent older one.
create table outbox (
  seq bigint not null, -- own_events.seq
  queued_at bigint not null,
  retry_at bigint not null default 0,
  attempts integer not null default 0, -- passing refusals of this very event
  priority smallint not null, -- lowest first
  trusted boolean not null, -- the operator named this relay
  address bytea not null references own_events on delete cascade,
  event_id bytea not null,
  job text, -- the request that it answers: answers to one request leave in order
  relay_url text not null,
  primary key (address, relay_url)
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000);
create index outbox_order on outbox (relay_url, priority, seq);
create index outbox_postponed on outbox (job) where attempts > 0;

-- These tables go from empty to thousands of rows in seconds. A plan made while they were empty would go on scanning
-- them whole, so each function that runs for every event prescribes its indexes.

-- Stores own events, owes them to their relays and notifies. `publications` is a JSON array of the records below.
create function publish_events(publications jsonb, queued bigint) returns void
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
    select kept.*, url, min(priority) as priority, min(job) as job, bool_or(url = any (trusted_urls)) as trusted
    from kept join given using (id), unnest(urls) url
    group by kept.seq, kept.address, kept.id, url
  ), dropped as (
    delete from outbox
    where address = any (array(select address from kept)) and event_id not in (select id from kept)
      and (address, relay_url) not in (select address, url from owed)
  ), added as (
    insert into outbox (seq, queued_at, priority, trusted, address, event_id, job, relay_url)
    select seq, queued, priority, trusted, address, id, job, url from owed
    on conflict (address, relay_url) do update set
      seq = excluded.seq, queued_at = excluded.queued_at, trusted = excluded.trusted, event_id = excluded.event_id,
      attempts = 0, retry_at = 0
  )
  select count(pg_notify(channel, payload)) into notified from (
    select distinct 'relaysonde_outbox' as channel, least(priority, 1) || url as payload from owed
    union all
    -- A payload holds 8,000 bytes.
    select 'relaysonde_own_events', string_agg(encode(id, 'hex'), ',' order by seq) from kept group by seq / 100
  ) notifications;
end $$;

create function own_event_texts(ids text[]) returns table (id text, "json" text)
language plpgsql stable set enable_seqscan = off set plan_cache_mode = force_generic_plan set jit = off as $$
begin
  return query select encode(e.id, 'hex'), e.json from own_events e
  where e.id = any (array(select decode(hex, 'hex') from unnest(ids) hex));
end $$;

-- The next events of one lane that are due, other than `skipped`. One that was put off holds back the rest of its job.
create function outbox_due(url text, background boolean, due_at bigint, skipped text[], most integer)
returns table (id text, address text, trusted boolean, attempts integer, "json" text)
language plpgsql stable
set enable_seqscan = off set enable_sort = off set plan_cache_mode = force_generic_plan set jit = off as $$
begin
  return query
  select encode(o.event_id, 'hex'), encode(o.address, 'hex'), o.trusted, o.attempts,
    (select e.json from own_events e where e.address = o.address)
  from outbox o
  where o.relay_url = url and o.priority between background::integer and background::integer * 2
    and o.retry_at <= due_at and encode(o.event_id, 'hex') <> all (skipped)
    and (o.job is null or (
      select true from outbox earlier
      where earlier.attempts > 0 and earlier.job = o.job and (earlier.relay_url = url and earlier.seq < o.seq) is true
      limit 1
    ) is null)
  order by o.priority, o.seq limit most;
end $$;

-- Removes rows, or puts them off until their `retryAt`. To wait for a row that a transaction is replacing could
-- deadlock with it, so such rows are passed over, and their ids returned. The commit is not flushed: to lose it only
-- sends an event again.
create function outbox_settle(url text, settlements jsonb) returns setof text
language plpgsql set enable_seqscan = off set plan_cache_mode = force_generic_plan set jit = off as $$
declare
  given record;
  place tid;
begin
  perform set_config('synchronous_commit', 'off', true);
  for given in
    select decode(id, 'hex') as id, decode(address, 'hex') as address, "retryAt" as retry_at
    from jsonb_to_recordset(settlements) as t (id text, address text, "retryAt" bigint)
  loop
    -- `is true` leaves only the primary key to choose.
    select ctid into place from outbox
    where address = given.address and (relay_url = url and event_id = given.id) is true for update skip locked;
    if not found then
      return query select encode(event_id, 'hex') from outbox
      where address = given.address and (relay_url = url and event_id = given.id) is true;
    elsif given.retry_at is null then
      delete from outbox where ctid = place;
    else
      update outbox set attempts = attempts + 1, retry_at = given.retry_at where ctid = place;
    end if;
  end loop;
end $$;
