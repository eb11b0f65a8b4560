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
create index outbox_postponed on outbox (relay_url, job, seq) where attempts > 0;
