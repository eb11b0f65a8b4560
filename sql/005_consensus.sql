-- Every key that publishes kind 10166 or 30166, our own among them.
create table monitors (
  pubkey bytea primary key,
  last_seen bigint not null,               -- the date of its newest event
  last_report bigint not null default 0,   -- the date of its newest kind 30166
  -- By our clock, because an event's own date can be made up.
  heard_at bigint not null,
  watched bigint not null default 0,       -- seconds for which it was seen at work
  run_since bigint not null,               -- when it was first heard again after its last long silence
  -- Its newest kind 10166.
  announced_at bigint,
  announcement_id bytea,
  frequency bigint,
  networks text[] not null default '{}',
  checks text[] not null default '{}',
  timeout jsonb not null default '{}',
  geohash text,
  -- What the consensus service made of it.
  relay_count integer not null default 0,
  standing text not null check (standing in ('established', 'newcomer', 'untrusted')),
  coverage double precision,
  consistency double precision,
  timeliness double precision,
  reliability double precision
) with (fillfactor = 50);

-- The newest kind 30166 of each monitor on each relay.
create table monitor_reports (
  url text collate "C" not null,
  pubkey bytea not null references monitors on delete cascade,
  created_at bigint not null,
  event_id bytea not null,
  times bigint[] not null,                 -- the dates of its last few reports, oldest first
  claims json not null,
  primary key (url, pubkey)
) with (fillfactor = 80);
create index monitor_reports_by_monitor on monitor_reports (pubkey);

-- What the monitors agree on. `state` is the answer; the other columns repeat parts of it for filters and order.
create table relay_states (
  url text collate "C" primary key,
  online boolean,
  valid_until bigint not null,             -- after this, `online` and the round trips are no longer known
  attested integer not null,               -- 0 unless online; then 1, and 1 more for each established witness
  monitors integer not null,
  last_seen bigint not null,
  rtt_open integer,
  nips integer[] not null,
  name text,
  network text,
  software text,
  country text,
  latitude double precision,
  longitude double precision,
  free boolean,
  writable boolean,
  state json not null
) with (fillfactor = 70);

-- Relays whose state has to be decided again. A row commits with the change that calls for it.
create table undecided_relays (
  url text collate "C" primary key
);

-- NIP-98 tokens that were honoured, kept while they could be replayed.
create table used_tokens (
  sig bytea primary key,
  expires_at bigint not null
);
