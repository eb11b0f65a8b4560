-- The search index. It is derived data: empty these tables, and the bot builds it again in the background.
--
-- It is made of segments, each of which lists the words of a range of events.seq and is never changed, only replaced. A
-- GIN index would take twice the room, would slow every insert, and gives all of a common word's events or none, while
-- segments can be asked newest first. src/store/search has the formats.

-- One row, while search is on.
create table search_state (
  kinds integer[] not null, -- those that are indexed
  is_one boolean primary key default true check (is_one)
);

create table search_segments (
  id bigint generated always as identity primary key,
  first_seq bigint not null,
  last_seq bigint not null,
  oldest bigint not null, -- the dates of its events
  newest bigint not null,
  freshest bigint not null, -- the newest that was not in the future
  entries integer not null, -- one for each event with words
  postings integer not null, -- one for each distinct word of each entry
  bytes integer not null, -- what it adds to archive_state.bytes
  kinds integer[] not null, -- entries are numbered from 0 in the order of these,
  kind_ends integer[] not null, -- and each kind ends before this number
  exclude using gist (int8range(first_seq, last_seq, '[]') with &&)
);

-- The seq, date, author and fingerprint of a segment's entries.
create table search_entries (
  segment bigint not null,
  page integer not null,
  entries bytea not null,
  primary key (segment, page)
) with (autovacuum_vacuum_scale_factor = 0.05);

-- For each hashed word, the entries that have it.
create table search_postings (
  segment bigint not null,
  first_key bigint not null,
  last_key bigint not null,
  lists bytea not null,
  primary key (segment, last_key)
) with (autovacuum_vacuum_scale_factor = 0.05);
alter table search_postings alter lists set storage external;

-- Events that are gone, and whose segments have yet to be written anew without them. No search finds them meanwhile.
create table search_removals (seq bigint primary key);

-- A trigger, so that it holds for whatever removes events: rolling, erasing, or the operator's own SQL.
create function note_search_removals() returns trigger
language plpgsql as $$
begin
  insert into search_removals select seq from removed where kind = any ((select kinds from search_state)::integer[])
  on conflict do nothing;
  return null;
end $$;
create trigger events_leave_search after delete on events referencing old table as removed
for each statement execute function note_search_removals();

-- Not for search: for the newest followers of a key that most lists name, which list_index_tags could only give all at once.
select report_progress('indexing lists by date');
create index list_index_time on list_index (created_at);
