-- Who is a person, by the follow lists. This is derived data: it can be emptied, and the next computation fills it.

create sequence people_changes;

-- One row for each key whose events are in the people's tier: it has a rank, or has lost it lately.
create table people (
  score real not null, -- its personalized PageRank, to within 5%; all together have at most 1
  followers integer not null, -- ranked keys that follow it
  changed bigint not null default nextval('people_changes'), -- renewed whenever `rank` or `followers` changes
  lost_at bigint, -- since when its rank is 0
  rank smallint not null check (rank between 0 and 100),
  pubkey bytea primary key,
  sponsor bytea -- the nearest key that every way of follows from the seeds to this one passes, if there is one
) with (autovacuum_vacuum_scale_factor = 0.05);
create unique index people_changed on people (changed);
create index people_sponsor on people (sponsor) where sponsor is not null;
