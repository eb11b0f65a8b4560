-- What the archive has to know of the Parquet datasets that were written from it, and its own counts by day.

-- One row for each place that a dataset was written to. The cursors follow those in the dataset's own dataset.json.
create table datasets (
  place text primary key, -- an absolute path, or s3://bucket/prefix
  id uuid not null,
  run bigint not null, -- counted before a run begins, so a dataset with a higher one was written from another database
  began_at bigint not null, -- of the latest run
  is_made boolean not null default false, -- its dataset.json has been written
  reach bigint not null default 0, -- the last seq that a run has set out to read
  seq bigint not null default 0, -- the events up to here are written,
  sighting bigint not null default 0, -- and late_sightings,
  "check" bigint not null default 0, -- and relay_metadata,
  mark bigint not null default 0, -- and these marks of erasure are applied
  expires_at bigint, -- of the first of its events to expire
  hidden text, -- the unlisted relays and denied hosts of which it is known to be free
  write_after bigint not null default 0, -- the bot rests after a run that had to read much of the dataset
  erase_after bigint not null default 0
);

-- One row, while `dataset.to` is set. No event is dropped until it is written there.
create table dataset_hold (
  place text not null,
  trouble text, -- why the latest run failed
  is_awaited boolean not null default false, -- rolling waits for the next run
  is_one boolean primary key default true check (is_one)
);

-- An event is written with the sightings that it has then. These came afterwards. They are numbered under
-- lock_archive(), and so in the order of commits.
create table late_sightings (
  n bigint generated always as identity primary key,
  seq bigint not null,
  seen_at bigint not null,
  relay_id integer not null
);
create index late_sightings_event on late_sightings (seq);

create function note_late_sightings() returns trigger
language plpgsql as $$
begin
  insert into late_sightings (seq, seen_at, relay_id)
  select seq, seen_at, relay_id from added where seq <= (select max(reach) from datasets);
  return null;
end $$;
create trigger sightings_come_late after insert on sightings referencing new table as added
for each statement execute function note_late_sightings();

-- Rows of event_deletions that went with their kind 5 before every dataset had applied them.
create table dropped_deletions (
  mark bigint primary key,
  created_at bigint not null,
  target bytea not null,
  pubkey bytea not null
);

create function note_dropped_deletions() returns trigger
language plpgsql as $$
begin
  insert into dropped_deletions
  select mark, created_at, target, pubkey from removed where mark > (select min(mark) from datasets) on conflict do nothing;
  return null;
end $$;
create trigger deletions_are_dropped after delete on event_deletions referencing old table as removed
for each statement execute function note_dropped_deletions();

-- A sketch stands for a set: the 1,024 least hashes of its members, each of 31 bits, in order.
create function sketch_of(hashes integer[]) returns integer[]
language sql immutable parallel safe
return array(select distinct hash from unnest(hashes) hash order by 1 limit 1024);

-- The size of the set: exact below 1,024, and beyond that with a standard error of 3%.
create function sketch_size(sketch integer[]) returns bigint
language sql immutable parallel safe
return coalesce((1023 * 2 ^ 31 / sketch[1024])::bigint, cardinality(sketch), 0);

-- One row.
create table archive_count (
  seq bigint not null, -- the events up to here are counted in archive_days and archive_kinds
  salt bigint not null -- of the sketches' hashes, so that nobody can make keys that skew them
);
insert into archive_count values (0, hashtextextended(gen_random_uuid()::text, 0));

-- The authors of the public events dated on each day (UTC). They stay when the events go.
create table archive_days (
  day bigint primary key, -- its first second
  authors bigint not null generated always as (sketch_size(author_sketch)) stored,
  author_sketch integer[] not null
);

-- The same for each kind, with its events.
create table archive_kinds (
  day bigint not null,
  events bigint not null,
  arrivals bigint not null, -- more than `events` if some were dropped and fetched again
  authors bigint not null generated always as (sketch_size(author_sketch)) stored,
  dropped_until bigint not null default 0, -- the date of the newest that was dropped; an arrival up to it may be a return
  kind integer not null, -- -1 for all of the day's kinds that came too late to get a row
  id_sketch integer[] not null,
  author_sketch integer[] not null,
  primary key (day, kind)
);
