-- The archive: verified events, where they were seen, and which ranges of which relays are known to be whole.
-- The big tables have no foreign keys: checking them would cost more than the inserts. One function writes them all.

create table events (
  seq bigint generated always as identity, -- order of arrival, with holes; see arrival_horizon()
  created_at bigint not null,
  kind integer not null,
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
  alter table events alter tags set compression lz4, alter content set compression lz4;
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
  synced_at bigint, -- when the loop last finished with it
  next_sync_at bigint not null default 0,
  failures integer not null default 0 -- turns of the loop in a row that ended early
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
  relay_id integer not null references archive_relays on delete cascade,
  filter_key text not null,
  since bigint not null,
  until bigint not null,
  reason text not null,
  attempts integer not null,
  retry_at bigint not null,
  primary key (relay_id, filter_key, since)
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
  exacts text[], addresses bytea[], expirations bigint[], protections boolean[], relay integer, seen bigint
) returns integer
language plpgsql as $$
declare
  stored integer;
begin
  perform pg_advisory_xact_lock_shared('events'::regclass::oid::integer, 0);
  with fresh as (
    insert into events (id, pubkey, sig, created_at, kind, tags, content, exact, address, expires_at, protected)
    select * from unnest(
      ids, pubkeys, sigs, created_ats, kinds, tag_lists, contents, exacts, addresses, expirations, protections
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
