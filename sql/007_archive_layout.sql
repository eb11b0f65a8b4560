-- The archive's layout for fast writing and for running full: replaced versions are marked and have no tags indexed,
-- long lists have an index of their own, sightings go by seq, and the room that events take is counted.
--
-- All that writes events takes turns (lock_archive). So seq is the order of commits, `replaced` is exact, and nothing is
-- dropped under a writer's hands. Each writer is one statement, so that none holds the turn while it waits for a client.

-- What the migration runner shows while a long upgrade runs. Other sessions see this setting before the commit.
create function report_progress(doing text) returns void
language sql as $$ select set_config('application_name', 'relaysonde: ' || doing, true) $$;

select report_progress('waiting for the archive');
lock table events, event_tags, events_relays;
set local maintenance_work_mem = '256MB';

-- One row.
create table archive_state (
  upgraded boolean not null, -- an earlier version made this database, so `storage.when_full: auto` drops nothing
  bytes bigint not null default 0, -- an estimate of the room in use, which the files cannot tell once rows were removed
  most_bytes bigint not null default 0, -- the highest that this was before a removal
  dead_bytes bigint not null default 0, -- freed since the bot last vacuumed
  paused_at_bytes bigint, -- `bytes` when archiving paused, while it is paused; jobs may add their reserve to it
  rolled_within bigint, -- the room that there was when events were last dropped to make some
  horizon bigint -- ordinary events dated earlier are no longer kept
);
insert into archive_state (upgraded)
select not xmin = pg_current_xact_id()::xid from pg_class where oid = 'service_state'::regclass;

alter table archive_relays
  add brought bigint not null default 0, -- events that it was the first to bring, ever
  add looped boolean not null default false, -- the loop has stored from it, and not only jobs or the operator
  add unwanted int8multirange not null default '{}', -- seconds from which events were dropped, and are not fetched again
  add dropped int8multirange not null default '{}', -- seconds from which events were dropped for any reason, and
  add dropped_at_ms bigint not null default 0; -- the last time: a sync that began earlier must not call them whole

drop function insert_event;
drop function insert_event_relay;
drop function remove_events;
drop table event_tags;
drop index events_seq, events_author, events_kind;

alter table events
  add replaced boolean not null default false, -- the archive has held a newer version
  add kept boolean not null default false; -- the operator brought it in, so it is never dropped to make room

-- Tags that are long are mostly keys and ids, on which pglz spends a tenth of an insert's time and saves nothing.
do $$
begin
  if (select attcompression <> 'l' from pg_attribute where attrelid = 'events'::regclass and attname = 'tags') then
    alter table events alter tags set storage external;
  end if;
end $$;

select report_progress('marking replaced versions');
update events e set replaced = true
where address is not null and exists (
  select from events newer where newer.address = e.address and newer.created_at >= e.created_at
    and (newer.created_at > e.created_at or newer.id < e.id) offset 0);

-- With `size` in it, a sample by weight can be drawn without reading the table.
select report_progress('indexing events by arrival');
create unique index events_seq on events (seq) include (size);
-- The kind comes before the time, so that a rare kind is found without reading an author's history.
select report_progress('indexing events by author');
create index events_author on events (pubkey, replaced, kind, created_at);
select report_progress('indexing events by kind');
create index events_kind on events (kind, replaced, created_at);

-- One row for each distinct single-letter tag of an event that is neither replaced nor a long list.
create table tag_index (
  tag bigint not null, -- tag_key(name, value)
  created_at bigint not null,
  seq bigint not null,
  kind integer not null
);

-- One row for each long list that is not replaced. Follow lists hold two thirds of all tags, and a GIN index takes them
-- in a fraction of the time and room. It cannot give them newest first, which matters little for lists.
create table list_index (
  seq bigint primary key,
  created_at bigint not null,
  kind integer not null,
  tags bigint[] not null -- tag_key(name, value)
);
alter table list_index alter tags set storage external;

create function is_long_list(address bytea, tags jsonb) returns boolean
language sql immutable parallel safe
return address is not null and jsonb_array_length(tags) > 16;

-- Keyed by seq, so that new events' rows go to the end of the index and not to random places.
create table sightings (
  seq bigint not null,
  created_at bigint not null, -- the event's, so that a relay's share of a range is found without the events
  seen_at bigint not null, -- the first time
  last_seen_ms bigint not null,
  relay_id integer not null -- archive_relays.id
);

-- Those for whom jobs have stored events, and the room that is now held for each.
create table archive_customers (
  id integer generated always as identity primary key,
  pubkey bytea not null unique,
  bytes bigint not null default 0,
  keep_until bigint not null -- the latest of their kept_events
);

-- Events that are not dropped to make room: for a customer, or (0) for the operator, who found them already here.
create table kept_events (
  seq bigint not null,
  keep_until bigint, -- null for the operator
  customer integer not null, -- archive_customers.id
  bytes integer not null default 0, -- what it adds to archive_customers.bytes
  brought boolean not null default false, -- the job added it to the archive
  primary key (seq, customer)
);
create index kept_events_until on kept_events (keep_until) where keep_until is not null;

-- Events that only a job wanted, and that it needs no more. They are the first to go.
create table job_leftovers (seq bigint primary key);

-- The room that rows take with their indexes, as measured on pages that have been filled and emptied for a while.
create function event_bytes(tags jsonb, content text, exact text) returns integer
language sql stable parallel safe
return 470 + pg_column_size(tags) + pg_column_size(content) + coalesce(pg_column_size(exact), 0);
create function tag_bytes() returns integer language sql immutable parallel safe return 120;
create function list_bytes(tags bigint[]) returns integer language sql stable parallel safe return 3 * pg_column_size(tags);
create function sighting_bytes() returns integer language sql immutable parallel safe return 140;

create function lock_archive() returns void
language sql as $$ select pg_advisory_xact_lock('events'::regclass::oid::integer, 0) $$;

-- A plan made while the tables were small would go on scanning them as they grow by thousands of rows a second, so the
-- functions here prescribe indexes.

-- Indexes the tags of the events in a range of seq, and returns the room that they and their tags take.
create function index_events(first_seq bigint, last_seq bigint) returns bigint
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  tagged bigint;
begin
  insert into tag_index (tag, created_at, seq, kind)
  select distinct tag, created_at, seq, kind from events, tag_keys(tags) tag
  where seq between first_seq and last_seq and not replaced and not is_long_list(address, tags) order by 1, 2, 3;
  get diagnostics tagged = row_count;
  insert into list_index (seq, created_at, kind, tags)
  select seq, created_at, kind, array(select tag from tag_keys(tags) tag) from events
  where seq between first_seq and last_seq and not replaced and is_long_list(address, tags);
  return tagged * tag_bytes()
    + (select coalesce(sum(list_bytes(tags)), 0) from list_index where seq between first_seq and last_seq)
    + (select coalesce(sum(event_bytes(tags, content, exact)), 0) from events where seq between first_seq and last_seq);
end $$;

-- Takes events' tags out of the indexes, and returns the room that this frees.
create function unindex_events(seqs bigint[]) returns bigint
language sql set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set jit = off as $$
  with untagged as (
    delete from tag_index t using (
      select seq, kind, created_at, tag from events, tag_keys(tags) tag
      where seq = any (seqs) and not replaced and not is_long_list(address, tags) offset 0
    ) e where (t.tag, t.kind, t.created_at, t.seq) = (e.tag, e.kind, e.created_at, e.seq) returning 1
  ), unlisted as (
    delete from list_index where seq = any (seqs) returning list_bytes(tags) as bytes
  )
  select (select count(*) from untagged) * tag_bytes() + (select coalesce(sum(bytes), 0) from unlisted)
$$;

do $$
declare
  step constant bigint := 20000;
  last_seq constant bigint := (select coalesce(max(seq), 0) from events);
  total bigint := 0;
begin
  for part in 0 .. last_seq / step loop
    perform report_progress(format('reading tags, %s%%', 100 * step * part / (last_seq + 1)));
    total := total + index_events(step * part, step * (part + 1) - 1);
  end loop;
  update archive_state set bytes = total;
end $$;
select report_progress('indexing tags');
create index tag_index_tag on tag_index (tag, kind, created_at, seq);
-- Every search reads the entries that are not yet merged, so they are kept few.
select report_progress('indexing lists');
create index list_index_tags on list_index using gin (tags) with (gin_pending_list_limit = 1024);

select report_progress('moving sightings');
insert into sightings (seq, created_at, seen_at, last_seen_ms, relay_id)
select e.seq, e.created_at, s.seen_at, s.seen_at * 1000, s.relay_id from events_relays s join events e on e.id = s.event_id
order by e.seq;
drop table events_relays;
select report_progress('indexing sightings');
alter table sightings add primary key (seq, relay_id);
create index sightings_range on sightings (relay_id, created_at);
update archive_state set bytes = bytes + (select count(*) from sightings) * sighting_bytes();
-- Room that `storage.retention` had freed in the files is still there to be used.
update archive_state set most_bytes = bytes::numeric * most / greatest(1, held)
from (
  select max(total + removed) as most, sum(added - removed) as held, sum(removed) as removed
  from (select *, sum(added - removed) over (order by hour) as total from archive_growth) hours
) history where removed > 0;

-- What was seen on no relay can only have been imported.
select report_progress('finding imported events');
insert into kept_events (seq, customer) select seq, 0 from events e where not exists (select from sightings where seq = e.seq);

-- For queries by hand. The bot reads the tables beneath.
create view event_tags (tag, created_at, seq) as
select tag, created_at, seq from tag_index
union all
select distinct tag, created_at, seq from list_index, unnest(tags) tag
union all
select distinct tag, created_at, seq from events, tag_keys(tags) tag where replaced and address is not null;

create view events_relays as
select s.seen_at, s.created_at, s.relay_id, e.id as event_id, s.last_seen_ms / 1000 as last_seen_at
from sightings s join events e using (seq);

-- Removing rows leaves room that only a vacuum makes usable, so it must not wait for a fifth of a table to be dead.
alter table events set (autovacuum_vacuum_scale_factor = 0.05);
alter table tag_index set (autovacuum_vacuum_scale_factor = 0.05);
alter table list_index set (autovacuum_vacuum_scale_factor = 0.05);
alter table sightings set (autovacuum_vacuum_scale_factor = 0.05);

select report_progress('gathering statistics');
do $$
begin
  if exists (select from events) then
    analyze events, tag_index, list_index, sightings;
  end if;
end $$;

-- For whom events are stored. `customer` is null for the loop and the operator.
create type archive_owner as (
  is_operator boolean,
  customer bytea,
  keep_until bigint,
  share bigint -- the most room that may be held for the customer; null for any
);

-- The room that a customer has left.
create function room_left(owner archive_owner) returns bigint
language sql stable
return (owner).share - coalesce((select bytes from archive_customers where pubkey = (owner).customer), 0);

-- Keeps archived events for their owner, and returns those for which the share has no room. Events from `first_new` on
-- were just stored for that owner. Others cost a customer nothing for up to a day, so what is held can always be delivered.
create function keep_events(seqs bigint[], first_new bigint, owner archive_owner, at bigint) returns bigint[]
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  who integer;
  room constant bigint := room_left(owner);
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
        when seq >= first_new or owner.keep_until > at + 86400 and not kept
          and not exists (select from kept_events k where k.seq = e.seq and k.customer = who and k.bytes > 0 offset 0)
        then size + 800 else 0 end as bytes
      from events e where seq = any (seqs)
    ), judged as (
      select *, brought or bytes = 0 or sum(bytes) over (order by seq desc) <= room is not false as fits from priced
    ), noted as (
      insert into kept_events as old (seq, keep_until, customer, bytes, brought)
      select seq, owner.keep_until, who, bytes, brought from judged where fits
      on conflict (seq, customer) do update
      set keep_until = greatest(old.keep_until, excluded.keep_until), bytes = old.bytes + excluded.bytes
    ), charged as (
      update archive_customers set bytes = bytes + (select coalesce(sum(bytes), 0) from judged where fits) where id = who
    )
    select array_agg(seq) into refused from judged where not fits;
  end if;
  return coalesce(refused, '{}');
end $$;

-- Records, or renews, that a relay holds archived events, and returns the room that this takes.
create function note_sightings(seqs bigint[], times bigint[], first_new bigint, relay integer, owner archive_owner, at_ms bigint)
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
      looped = looped or not owner.is_operator and owner.customer is null
    where id = relay;
  end if;
  return (fresh + others) * sighting_bytes();
end $$;

-- Records that a relay (or null) holds the events whose ids are given end to end, and keeps them for their owner.
-- Returns the places, from 1, of those that are not in the archive, and of those that the owner has no room to keep.
create function insert_event_relay(ids bytea, relay integer, owner archive_owner, at_ms bigint, out absent integer[], out refused integer[])
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  none_new constant bigint := 9223372036854775807;
  given bigint[];
  seqs bigint[];
  times bigint[];
  unkept bigint[];
  added bigint;
begin
  perform lock_archive();
  select array_agg(seq order by place), array_agg(created_at order by place) into given, times
  from generate_series(1, length(ids) / 32) place
  left join lateral (select seq, created_at from events where id = substring(ids from place * 32 - 31 for 32) offset 0) e on true;
  absent := array_positions(given, null);
  select array_agg(seq), array_agg(created_at) into seqs, times
  from (select distinct * from unnest(given, times) e (seq, created_at) where seq is not null) e;
  if relay is not null then
    added := note_sightings(seqs, times, none_new, relay, owner, at_ms);
    update archive_state set bytes = bytes + added where added > 0;
  end if;
  unkept := keep_events(seqs, none_new, owner, at_ms / 1000);
  refused := array(select place::integer from unnest(given) with ordinality e (seq, place) where seq in (select unnest(unkept)));
end $$;

-- Stores distinct verified events. Ids, keys, signatures and contents are given end to end, and all tags as one JSON
-- array, since PostgreSQL is slow to parse arrays of long values. `superseded` marks those replaced within the batch, and
-- `relay` is null for an import. Returns how many were new, and the places, from 1, of those that the owner has no room for.
create function insert_event(
  ids bytea, pubkeys bytea, sigs bytea, all_tags jsonb, contents text, content_starts integer[], created_ats bigint[],
  kinds integer[], exacts text[], addresses bytea[], expirations bigint[], protections boolean[], sizes integer[],
  superseded boolean[], relay integer, owner archive_owner, at_ms bigint, out stored integer, out refused integer[]
)
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  content_bytes constant bytea := convert_to(contents, 'UTF8');
  room bigint;
  known bigint[]; -- for each event its seq, if the archive has it
  seqs bigint[];
  times bigint[];
  first_seq bigint;
  last_seq bigint;
  outdated bigint[];
  unkept bigint[];
  added bigint := 0;
begin
  perform lock_archive();
  room := room_left(owner);
  known := array(
    select (select seq from events where id = substring(ids from place * 32 - 31 for 32))
    from generate_series(1, cardinality(kinds)) place);
  refused := array(
    select place::integer from (
      select place, sum(size + 800) over (order by place) as total
      from unnest(known, sizes) with ordinality e (seq, size, place) where seq is null and room is not null
    ) e where total > room);

  with fresh as (
    insert into events (id, pubkey, sig, created_at, kind, tags, content, exact, address, expires_at, protected, size, kept, replaced)
    select substring(ids from place * 32 - 31 for 32), substring(pubkeys from place * 32 - 31 for 32),
      substring(sigs from place * 64 - 63 for 64), created_at, kind, all_tags -> (place - 1),
      convert_from(substring(content_bytes from content_starts[place] for content_starts[place + 1] - content_starts[place]), 'UTF8'),
      exact, address, expires_at, protected, size, owner.is_operator,
      is_superseded or address is not null and exists (
        select from events newer where newer.address = e.address and newer.created_at >= e.created_at
          and (newer.created_at > e.created_at or newer.id < substring(ids from place * 32 - 31 for 32)) offset 0)
    from rows from (
      generate_series(1, cardinality(kinds)), unnest(known), unnest(created_ats), unnest(kinds), unnest(exacts),
      unnest(addresses), unnest(expirations), unnest(protections), unnest(sizes), unnest(superseded)
    ) e (place, seq, created_at, kind, exact, address, expires_at, protected, size, is_superseded)
    where seq is null and place < coalesce(refused[1], 2147483647)
    returning seq, created_at, case when not replaced then address end as address
  )
  select count(*), min(seq), max(seq), array_agg(seq), array_agg(created_at), array(
    -- Only the newest version that was here before can be without the mark.
    select before.seq from fresh, lateral (
      select seq, replaced from events where address = fresh.address order by created_at desc, id limit 1
    ) before where fresh.address is not null and not before.replaced)
  into stored, first_seq, last_seq, seqs, times, outdated from fresh;

  if stored > 0 then
    added := index_events(first_seq, last_seq);
    if cardinality(outdated) > 0 then
      added := added - unindex_events(outdated);
      update events set replaced = true where seq = any (outdated);
    end if;
    insert into event_deletions as old (target, pubkey, created_at)
    select target, pubkey, max(created_at) from (select * from events where seq between first_seq and last_seq offset 0) e,
      deletion_targets(tags)
    where kind = 5 group by 1, 2
    on conflict (target, pubkey) do update set created_at = greatest(old.created_at, excluded.created_at);
    insert into archive_growth as old (hour, added) values (at_ms / 3600000 * 3600, stored)
    on conflict (hour) do update set added = old.added + excluded.added;
    perform pg_notify('relaysonde_archived', first_seq || ' ' || last_seq);
  end if;

  first_seq := coalesce(first_seq, 9223372036854775807);
  select seqs || array_agg(seq), times || array_agg(created_at) into seqs, times
  from unnest(known, created_ats) e (seq, created_at) where seq is not null;
  if relay is not null then
    added := added + note_sightings(seqs, times, first_seq, relay, owner, at_ms);
  end if;
  unkept := keep_events(seqs, first_seq, owner, at_ms / 1000);
  refused := refused
    || array(select place::integer from unnest(known) with ordinality e (seq, place) where seq in (select unnest(unkept)));
  update archive_state set bytes = bytes + added where added <> 0;
end $$;

-- The ids and addresses that the tags of a kind 5 name, as event_deletions and as tag_index have them.
create function deletion_targets(tags jsonb) returns table (target bytea, tag bigint)
language sql stable parallel safe as $$
  select case tag ->> 0 when 'e' then decode(tag ->> 1, 'hex') else sha256(convert_to(tag ->> 1, 'UTF8')) end,
    tag_key(tag ->> 0, tag ->> 1)
  from jsonb_array_elements(tags) tag
  where tag ->> 0 = 'e' and length(tag ->> 1) = 64 and tag ->> 1 !~ '[^0-9a-f]' or tag ->> 0 = 'a' and tag ->> 1 is not null
$$;

-- Removes events with all that refers to them, and returns the room that this frees. The caller holds the turn.
-- In the same transaction their seconds leave the coverage of each relay that has them: `exactly` those, or else all from
-- the earliest to the latest, and from `since` if that is given. With `unwanted`, the loop does not fetch those again.
create function remove_events(seqs bigint[], exactly boolean, since bigint, is_unwanted boolean, at_ms bigint) returns bigint
language plpgsql set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set jit = off as $$
declare
  freed bigint;
  total integer;
  loss record;
begin
  if coalesce(cardinality(seqs), 0) = 0 then
    return 0;
  end if;
  freed := unindex_events(seqs);
  for loss in
    with unseen as (
      delete from sightings s where seq = any (seqs) returning relay_id, created_at,
        -- A relay that has since been seen with a newer version has let go of this one too.
        exactly and exists (
          select from events e, events newer, sightings later
          where e.seq = s.seq and newer.address = e.address and newer.created_at > e.created_at
            and (later.seq, later.relay_id) = (newer.seq, s.relay_id) and later.seen_at * 1000 > s.last_seen_ms
        ) as is_gone_there
    )
    select relay_id, count(*) as events, case
      when exactly then coalesce(range_agg(int8range(created_at, created_at, '[]')) filter (where not is_gone_there), '{}')
      else int8multirange(int8range(least(since, min(created_at)), max(created_at), '[]')) end as seconds
    from unseen group by 1 order by 1
  loop
    -- Whoever writes coverage holds this row's key meanwhile, and so comes wholly before this or after it.
    perform from archive_relays where id = loss.relay_id for update;
    freed := freed + loss.events * sighting_bytes();
    update archive_relays set events = events - loss.events, dropped = condense(dropped + loss.seconds),
      dropped_at_ms = case when isempty(loss.seconds) then dropped_at_ms else at_ms end,
      unwanted = case when is_unwanted then condense(unwanted + loss.seconds) else unwanted end
    where id = loss.relay_id;
    update sync_coverage set covered = covered - loss.seconds where relay_id = loss.relay_id and covered && loss.seconds;
  end loop;

  with unkept as (delete from kept_events where seq = any (seqs) returning customer, bytes)
  update archive_customers set bytes = bytes - lost from (select customer, sum(bytes) as lost from unkept group by 1) losses
  where id = customer;
  delete from job_leftovers where seq = any (seqs);
  -- A request stays in force for as long as another event makes it.
  delete from event_deletions d using (
    select pubkey, target, tag from events, deletion_targets(tags) where seq = any (seqs) and kind = 5 offset 0
  ) e where (d.target, d.pubkey) = (e.target, e.pubkey) and not exists (
    select from tag_index t join events other using (seq) where t.tag = e.tag and t.kind = 5 and other.pubkey = e.pubkey offset 0);
  with gone as (delete from events where seq = any (seqs) returning event_bytes(tags, content, exact) as bytes)
  select count(*), freed + coalesce(sum(bytes), 0) into total, freed from gone;

  insert into archive_growth as old (hour, removed) values (at_ms / 3600000 * 3600, total)
  on conflict (hour) do update set removed = old.removed + excluded.removed;
  update archive_state set most_bytes = greatest(most_bytes, bytes), bytes = greatest(0, bytes - freed), dead_bytes = dead_bytes + freed;
  return freed;
end $$;

-- The same seconds and perhaps more, in at most 500 ranges: the narrowest gaps are closed.
create function condense(seconds int8multirange) returns int8multirange
language sql immutable parallel safe
return int8multirange(range_merge(seconds)) - (
  select coalesce(range_agg(gap), '{}') from (
    select gap from unnest(int8multirange(range_merge(seconds)) - seconds) gap order by upper(gap) - lower(gap) desc limit 499
  ) widest);
