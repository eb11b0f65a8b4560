-- Who causes what, so that each cost can be charged to them.

-- The customer's standing when the job was taken: new, returning or regular.
alter table jobs add standing text not null default 'regular';

-- Customers who came back or paid, noted when their jobs are pruned: a flood of jobs must not make strangers of them.
create table regulars (
  pubkey bytea primary key,
  first_ms bigint not null,
  last_ms bigint not null
);

-- Whom an answer or a message is for. Null for the bot's reports and announcements, and for what earlier versions stored.
alter table own_events add customer bytea;

-- The room of those reports and announcements. The rest of own_events belongs to the jobs' reserve.
alter table archive_state
  add own_bytes bigint not null default 0,
  add most_held_bytes bigint not null default 0; -- the most that was ever held for customers; the files keep that room

-- As before, with the customer. Answers now have the priority -2 for a regular, -1 for a returning customer, and 0.
create or replace function publish_events(publications jsonb, queued bigint) returns void
language plpgsql set enable_seqscan = off set plan_cache_mode = force_generic_plan set jit = off as $$
declare
  notified bigint;
begin
  with given as (
    select *, nextval('own_events_seq') as seq from jsonb_to_recordset(publications) as t (
      id bytea, pubkey bytea, created_at bigint, kind integer, address bytea, expires_at bigint, keep_until bigint,
      tag_hashes text[], json text, priority smallint, job text, urls text[], trusted_urls text[], customer bytea
    )
  ), kept as (
    insert into own_events as held (
      seq, created_at, expires_at, keep_until, kind, address, id, pubkey, tag_hashes, json, customer)
    select distinct on (address)
      seq, created_at, expires_at, keep_until, kind, address, id, pubkey, tag_hashes, json, customer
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
    select distinct 'relaysonde_outbox' as channel, (priority > 0)::integer || url as payload from owed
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
  where o.relay_url = url and o.priority between case when background then 1 else -2 end and background::integer * 4
    and o.retry_at <= due_at and encode(o.event_id, 'hex') <> all (skipped)
    and (o.job is null or (
      select true from outbox earlier
      where earlier.attempts > 0 and earlier.job = o.job and (earlier.relay_url = url and earlier.seq < o.seq) is true
      limit 1
    ) is null)
  order by o.priority, o.seq limit most;
end $$;

-- What a job holds free of charge ends with that job, so each job has rows of its own. What is charged for has the
-- hold 0, and is shared by all jobs of a customer.
alter type archive_owner add attribute hold bigint;
alter table kept_events add hold bigint not null default 0, drop constraint kept_events_pkey, add primary key (seq, customer, hold);

-- Keeps archived events for their owner, and returns those for which the share has no room. Events from `first_new` on
-- were just stored for that owner. Others cost a customer nothing for up to a day, so what is held can always be delivered.
create or replace function keep_events(seqs bigint[], first_new bigint, owner archive_owner, at bigint) returns bigint[]
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  who integer;
  room constant bigint := room_left(owner);
  is_brief constant boolean := owner.keep_until <= at + 86400;
  refused bigint[];
begin
  if owner.is_operator then
    insert into kept_events (seq, customer) select seq, 0 from events
    where seq = any (array(select seq from unnest(seqs) seq where seq < first_new)) and not kept
    on conflict do nothing;
  elsif owner.customer is not null and cardinality(seqs) > 0 then
    update archive_customers set keep_until = greatest(keep_until, owner.keep_until) where pubkey = owner.customer returning id into who;
    if not found then
      insert into archive_customers (pubkey, keep_until) values (owner.customer, owner.keep_until) returning id into who;
    end if;
    with priced as (
      select seq, seq >= first_new as brought, case
        -- A tag of a few bytes takes a row of an index, so a size alone would let an event cost ten times its price.
        when seq >= first_new
        then size + 800 + greatest(0, jsonb_array_length(tags) - 4) * case when address is null then tag_bytes() else 30 end
        when not is_brief and not kept
          and not exists (select from kept_events k where k.seq = e.seq and k.customer = who and k.bytes > 0 offset 0)
        then size + 800 else 0 end as bytes
      from events e where seq = any (seqs)
    ), judged as (
      select *, brought or bytes = 0 or sum(bytes) over (order by seq desc) <= room is not false as fits from priced
    ), noted as (
      insert into kept_events as old (seq, keep_until, customer, bytes, brought, hold)
      select seq, owner.keep_until, who, bytes, brought, case when is_brief and not brought then owner.hold else 0 end
      from judged where fits
      on conflict (seq, customer, hold) do update
      set keep_until = greatest(old.keep_until, excluded.keep_until), bytes = old.bytes + excluded.bytes
    ), charged as (
      update archive_customers set bytes = bytes + (select coalesce(sum(bytes), 0) from judged where fits) where id = who
    )
    select array_agg(seq) into refused from judged where not fits;
  end if;
  return coalesce(refused, '{}');
end $$;

-- Anyone can serve the archive's own events back to it under any number of URLs. So the sightings on a relay that only
-- jobs have read are the jobs' doing. This is when the last was noted; null for any other relay.
alter table archive_relays add for_jobs_at bigint;

-- Records, or renews, that a relay holds archived events, and returns the room that this takes.
create or replace function note_sightings(seqs bigint[], times bigint[], first_new bigint, relay integer, owner archive_owner, at_ms bigint)
returns bigint
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  fresh bigint;
  others bigint;
begin
  insert into sightings (seq, created_at, seen_at, last_seen_ms, relay_id)
  select seq, created_at, at_ms / 1000, at_ms, relay from unnest(seqs, times) e (seq, created_at) where seq >= first_new;
  get diagnostics fresh = row_count;
  with noted as (
    insert into sightings as old (seq, created_at, seen_at, last_seen_ms, relay_id)
    select seq, created_at, at_ms / 1000, at_ms, relay from unnest(seqs, times) e (seq, created_at)
    where seq < first_new order by seq
    on conflict (seq, relay_id) do update set last_seen_ms = excluded.last_seen_ms where old.last_seen_ms < excluded.last_seen_ms
    returning xmax = 0 as is_new
  )
  select count(*) filter (where is_new) into others from noted;
  if fresh + others > 0 then
    update archive_relays set events = events + fresh + others, brought = brought + fresh,
      looped = looped or not owner.is_operator and owner.customer is null,
      for_jobs_at = case when owner.customer is not null and (events = 0 or for_jobs_at is not null) then at_ms / 1000 end
    where id = relay;
  end if;
  return (fresh + others) * sighting_bytes();
end $$;
