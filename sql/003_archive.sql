-- The archive: verified events, where they were seen, and which ranges of which relays are known to be whole.
-- The big tables have no foreign keys: checking them would cost more than the inserts. One function writes them all.

create table events (
  seq bigint generated always as identity, -- order of arrival, with holes; see arrival_horizon()
  created_at bigint not null,
  kind integer not null,
  size integer not null default 0, -- bytes of tags, content and exact as they are read, however well they compress
  protected boolean not null, -- NIP-70
  id bytea primary key,
  pubkey bytea not null,
  sig bytea not null,
  tags jsonb not null,
  content text not null,
  -- PostgreSQL cannot hold U+0000 or a lone surrogate. Where an event has one, tags and content show U+FFFD in its
  -- place, and this is the JSON text of [tags, content] as signed. Otherwise null.
  exact text,
  address bytea, -- SHA-256 of 'kind:pubkey:d' for a replaceable or addressable event; every version is kept
  expires_at bigint -- NIP-40
);
alter table events alter id set storage plain, alter pubkey set storage plain, alter sig set storage plain;
create index events_seq on events (seq);
create index events_time on events (created_at);
create index events_author on events (pubkey, created_at);
create index events_kind on events (kind, created_at);
create index events_address on events (address, created_at) where address is not null;
create index events_vanish on events (pubkey, created_at) where kind = 62;

do $$
begin
  -- An embedded database may next be opened by another build of PostgreSQL, and one without lz4 could not read it.
  if current_setting('relaysonde.embedded', true) is distinct from 'on' then
    alter table events alter tags set compression lz4, alter content set compression lz4;
  end if;
exception when feature_not_supported then
  null; -- A server built without lz4 keeps its slower default.
end $$;

-- A hash, so that a value of any length fits in an index. Two tags can share one: check the event's own tags too.
create function tag_key(name text, value text) returns bigint
language sql immutable parallel safe
return hashtextextended(name || value, 0);

create function tag_keys(tags jsonb) returns setof bigint
language sql immutable parallel safe as $$
  select tag_key(tag ->> 0, tag ->> 1) from jsonb_array_elements(tags) tag
  where octet_length(tag ->> 0) = 1 and tag ->> 1 is not null
$$;

-- One row for each distinct single-letter tag of an event. Unlike a GIN index, it gives a tag's events newest first.
create table event_tags (
  tag bigint not null, -- tag_key(name, value)
  created_at bigint not null,
  seq bigint not null
);
create index event_tags_tag on event_tags (tag, created_at);

-- What kind 5 events ask to delete (NIP-09). A request counts only for events of the same pubkey.
create table event_deletions (
  target bytea not null, -- an events.id or an events.address
  pubkey bytea not null,
  created_at bigint not null, -- of the newest such request
  primary key (target, pubkey)
);

-- Every relay that was ever synced, by the loop, a job or the command.
create table archive_relays (
  id integer generated always as identity primary key,
  url text not null unique,
  private boolean not null, -- named only in encrypted jobs so far, and so shown to nobody
  events bigint not null default 0, -- its rows in events_relays
  failures integer not null default 0, -- turns of the loop in a row that it cut short
  next_sync_at bigint not null default 0 -- the loop leaves it alone until then; 0 before its first turn
);

create table events_relays (
  seen_at bigint not null, -- the first time
  created_at bigint not null, -- the event's, so that a relay's share of a range is read without the events
  relay_id integer not null, -- archive_relays.id
  event_id bytea not null,
  primary key (event_id, relay_id)
);
create index events_relays_range on events_relays (relay_id, created_at);

-- Seconds for which everything that the relay held under the filter is in the archive.
create table sync_coverage (
  relay_id integer not null references archive_relays on delete cascade,
  filter_key text not null, -- 'all', or a hash of the filter
  filter jsonb not null, -- kinds and authors
  covered int8multirange not null,
  updated_at bigint not null,
  primary key (relay_id, filter_key)
);

-- Seconds that were asked for and could not be shown to be whole. Both ends are inclusive.
create table sync_gaps (
  relay_id integer not null,
  filter_key text not null,
  since bigint not null,
  until bigint not null,
  reason text not null,
  attempts integer not null,
  retry_at bigint not null,
  primary key (relay_id, filter_key, since),
  foreign key (relay_id, filter_key) references sync_coverage on delete cascade
);

-- Running totals, so that nothing has to count the events.
create table archive_growth (
  hour bigint primary key,
  added bigint not null default 0,
  removed bigint not null default 0
);

-- Every event with a seq up to the result has committed or never will. It waits for the inserts under way, which hold
-- the same lock shared, so call it in a transaction of its own.
create function arrival_horizon() returns bigint
language plpgsql as $$
begin
  perform pg_advisory_xact_lock('events'::regclass::oid::integer, 0);
  return coalesce(pg_sequence_last_value(pg_get_serial_sequence('events', 'seq')::regclass), 0);
end $$;

create function split_ids(packed bytea) returns setof bytea
language sql immutable parallel safe as $$
  select substring(packed from start for 32) from generate_series(1, length(packed), 32) start
$$;

-- The archived events among ids given end to end. A plan made while the table was small would go on scanning all of it
-- as it grows by thousands of rows a second, so the index is prescribed.
create function held_events(packed bytea)
returns table (id bytea, sig bytea, created_at bigint, kind integer, pubkey bytea)
language sql stable set enable_seqscan = off as $$
  select id, sig, created_at, kind, pubkey from events where id = any (array(select split_ids(packed)))
$$;

-- Records that a relay holds events which the archive has. Rows go in by id, so that two writers cannot deadlock.
create function insert_event_relay(ids bytea[], created_ats bigint[], relay integer, seen bigint) returns void
language plpgsql as $$
declare
  noted bigint;
begin
  insert into events_relays (seen_at, created_at, relay_id, event_id)
  select seen, e.created_at, relay, e.id from unnest(ids, created_ats) e (id, created_at) order by e.id
  on conflict do nothing;
  get diagnostics noted = row_count;
  if noted > 0 then
    update archive_relays set events = events + noted where id = relay;
  end if;
end $$;

-- Stores verified events, given as parallel arrays, and returns how many were new. `relay` is null for an import.
create function insert_event(
  ids bytea[], pubkeys bytea[], sigs bytea[], created_ats bigint[], kinds integer[], tag_lists jsonb[], contents text[],
  exacts text[], addresses bytea[], expirations bigint[], protections boolean[], sizes integer[], relay integer, seen bigint
) returns integer
language plpgsql as $$
declare
  stored integer;
begin
  perform pg_advisory_xact_lock_shared('events'::regclass::oid::integer, 0);
  with fresh as (
    insert into events (id, pubkey, sig, created_at, kind, tags, content, exact, address, expires_at, protected, size)
    select * from unnest(
      ids, pubkeys, sigs, created_ats, kinds, tag_lists, contents, exacts, addresses, expirations, protections, sizes
    ) order by 1
    on conflict (id) do nothing
    returning seq, created_at, kind, pubkey, tags
  ), tagged as (
    insert into event_tags (tag, created_at, seq)
    select distinct tag, created_at, seq from fresh, tag_keys(tags) tag order by 1, 2, 3
  ), deleted as (
    insert into event_deletions as old (target, pubkey, created_at)
    select case tag ->> 0 when 'e' then decode(tag ->> 1, 'hex') else sha256(convert_to(tag ->> 1, 'UTF8')) end,
      pubkey, max(created_at)
    from fresh, jsonb_array_elements(tags) tag
    where kind = 5 and (tag ->> 0 = 'e' and tag ->> 1 ~ '^[0-9a-f]{64}$' or tag ->> 0 = 'a' and tag ->> 1 is not null)
    group by 1, 2 order by 1, 2
    on conflict (target, pubkey) do update set created_at = greatest(old.created_at, excluded.created_at)
  )
  select count(*) into stored from fresh;

  if relay is not null then
    perform insert_event_relay(ids, created_ats, relay, seen);
  end if;
  if stored > 0 then
    insert into archive_growth as old (hour, added) values (seen / 3600 * 3600, stored)
    on conflict (hour) do update set added = old.added + excluded.added;
  end if;
  return stored;
end $$;

-- Removes up to `most` of the oldest events dated before `cutoff`, and returns how many.
create function remove_events(cutoff bigint, most integer, at bigint) returns integer
language plpgsql set enable_seqscan = off as $$
declare
  total integer;
begin
  -- Alone, so that it cannot deadlock with an insert or with another process that does the same.
  perform pg_advisory_xact_lock('events'::regclass::oid::integer, 0);
  with gone as (
    delete from events
    where id = any (array(select id from events where created_at < cutoff order by created_at limit most))
    returning id, seq, created_at, tags
  ), untagged as (
    delete from event_tags t using gone, tag_keys(gone.tags) key
    where t.tag = key and t.created_at = gone.created_at and t.seq = gone.seq
  ), unseen as (
    delete from events_relays using gone where event_id = gone.id returning relay_id
  ), counted as (
    update archive_relays set events = events - lost
    from (select relay_id, count(*) as lost from unseen group by 1) losses where id = relay_id
  )
  select count(*) into total from gone;
  if total > 0 then
    insert into archive_growth as old (hour, removed) values (at / 3600 * 3600, total)
    on conflict (hour) do update set removed = old.removed + excluded.removed;
  end if;
  return total;
end $$;
