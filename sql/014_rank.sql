-- Who is a person, by the follow lists. This is derived data: it can be emptied, and the next computation fills it.

create sequence people_changes;

-- One row for each key whose events are in the people's tier: it has a rank, or has lost it lately.
create table people (
  score real not null, -- its personalized PageRank, to within 5%; all together have at most 1
  followers integer not null, -- ranked keys that follow it
  changed bigint not null default nextval('people_changes'), -- renewed whenever `rank` or `followers` changes
  entered bigint not null default nextval('people_changes'), -- the order in which keys came into the tier
  lost_at bigint, -- since when its rank is 0
  rank smallint not null check (rank between 0 and 100),
  pubkey bytea primary key,
  sponsor bytea -- the nearest key that every way of follows from the seeds to this one passes, if there is one
) with (autovacuum_vacuum_scale_factor = 0.05);
create unique index people_changed on people (changed);
create index people_entered on people (entered);
create index people_sponsor on people (sponsor) where sponsor is not null;

-- When a person's lacking lists are next sought, and their relays chosen anew.
create table people_visits (
  due_at bigint not null,
  tries smallint not null, -- visits in a row after which a list was still lacking
  pubkey bytea primary key references people on delete cascade
);

-- How far a person's events have been read on one of their relays. Unlike sync_coverage it does not say that the
-- archive still has them, only that they need not be fetched again.
create table people_readings (
  due_at bigint not null default 0,
  tries integer not null default 0, -- turns in a row that left something unread
  rank smallint not null, -- as of their last visit
  pubkey bytea not null references people on delete cascade,
  url text not null,
  read int8multirange not null default '{}',
  primary key (pubkey, url)
) with (autovacuum_vacuum_scale_factor = 0.05);

-- Events of unranked keys that a person's event points at. They are in the people's tier, and count as that person's.
create table cited_events (
  seq bigint primary key references events (seq) on update cascade on delete cascade,
  citer bytea not null references people on delete cascade
);
create index cited_events_citer on cited_events (citer);

alter table archive_state
  add people_horizon bigint, -- people's events dated earlier are no longer kept
  add pinned_before xid8; -- an old snapshot kept the last vacuum from freeing what transactions before this one removed
