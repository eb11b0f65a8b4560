-- The current schema, for reading. "npm run schema" writes it, and a test fails when it is stale.
-- The database is made by the migrations in sql/, whose comments are repeated here.

-- For whom events are stored. `customer` is null for the loop and the operator.
CREATE TYPE archive_owner AS (
  is_operator boolean,
  customer bytea,
  keep_until bigint,
  share bigint,
  hold bigint
);

-- What the writer's config says.
CREATE TYPE archive_terms AS (
  excluded_kinds integer[],
  excluded_authors bytea[],
  own_host text,
  compared_since bigint
);

-- One row.
CREATE TABLE archive_count (
  seq bigint not null, -- the events up to here are counted in archive_days and archive_kinds
  salt bigint not null -- of the sketches' hashes, so that nobody can make keys that skew them
);

-- Those for whom jobs have stored events, and the room that is now held for each.
CREATE TABLE archive_customers (
  id integer not null generated as identity,
  pubkey bytea not null,
  bytes bigint not null default 0,
  keep_until bigint not null, -- the latest of their kept_events
  UNIQUE (pubkey),
  PRIMARY KEY (id)
);

-- The authors of the public events dated on each day (UTC). They stay when the events go.
CREATE TABLE archive_days (
  day bigint not null, -- its first second
  authors bigint not null generated always as sketch_size(author_sketch),
  author_sketch integer[] not null,
  PRIMARY KEY (day)
);

-- Running totals, so that nothing has to count the events.
CREATE TABLE archive_growth (
  hour bigint not null,
  added bigint not null default 0,
  removed bigint not null default 0,
  PRIMARY KEY (hour)
);

-- The same for each kind, with its events.
CREATE TABLE archive_kinds (
  day bigint not null,
  events bigint not null,
  arrivals bigint not null, -- more than `events` if some were dropped and fetched again
  authors bigint not null generated always as sketch_size(author_sketch),
  dropped_until bigint not null default 0, -- the date of the newest that was dropped; an arrival up to it may be a return
  kind integer not null, -- -1 for all of the day's kinds that came too late to get a row
  id_sketch integer[] not null,
  author_sketch integer[] not null,
  PRIMARY KEY (day, kind)
);

-- Every relay that was ever synced, by the loop, a job or the command.
CREATE TABLE archive_relays (
  id integer not null generated as identity,
  url text not null,
  private boolean not null, -- named only in encrypted jobs so far, and so shown to nobody
  events bigint not null default 0, -- its rows in events_relays
  failures integer not null default 0, -- turns of the loop in a row that it cut short
  next_sync_at bigint not null default 0, -- the loop leaves it alone until then; 0 before its first turn
  brought bigint not null default 0,
  looped boolean not null default false,
  unwanted int8multirange not null default '{}'::int8multirange,
  dropped int8multirange not null default '{}'::int8multirange,
  dropped_at_ms bigint not null default 0,
  late jsonb not null default '{}'::jsonb,
  backfill_at bigint,
  backfill_after bigint not null default 0,
  novelty double precision not null default 0,
  novelty_at bigint not null default 0,
  doubted boolean not null default false,
  unlisted boolean not null default false,
  for_jobs_at bigint,
  UNIQUE (url),
  PRIMARY KEY (id)
);

-- One row.
CREATE TABLE archive_state (
  upgraded boolean not null, -- an earlier version made this database, so `storage.when_full: auto` drops nothing
  bytes bigint not null default 0, -- an estimate of the room in use, which the files cannot tell once rows were removed
  most_bytes bigint not null default 0, -- the highest that this was before a removal
  dead_bytes bigint not null default 0, -- freed since the bot last vacuumed
  paused_at_bytes bigint, -- `bytes` when archiving paused, while it is paused; jobs may add their reserve to it
  rolled_within bigint, -- the room that there was when events were last dropped to make some
  horizon bigint, -- ordinary events dated earlier are no longer kept
  people_horizon bigint,
  pinned_before xid8,
  own_bytes bigint not null default 0,
  most_held_bytes bigint not null default 0
);

-- How far a backup has read a person's events on a relay without NIP-77, so that the next one asks only for newer ones.
CREATE TABLE backup_readings (
  key bytea not null, -- SHA-256 of the author and the URL, which an encrypted job must not leave in clear
  began_at bigint not null, -- of the last reading from the very beginning
  whole_until bigint not null,
  held bytea not null default '\x'::bytea,
  lost bytea not null default '\x'::bytea,
  dropped bytea not null default '\x'::bytea,
  is_compared boolean not null default false,
  used_at bigint not null default 0,
  PRIMARY KEY (key)
);
CREATE INDEX backup_readings_by_use ON backup_readings USING btree (used_at);

-- Events of unranked keys that a person's event points at. They are in the people's tier, and count as that person's.
CREATE TABLE cited_events (
  seq bigint not null,
  citer bytea not null,
  PRIMARY KEY (seq),
  FOREIGN KEY (citer) REFERENCES people(pubkey) ON DELETE CASCADE,
  FOREIGN KEY (seq) REFERENCES events(seq) ON UPDATE CASCADE ON DELETE CASCADE
);
CREATE INDEX cited_events_citer ON cited_events USING btree (citer);

-- People whom the bot writes to.
CREATE TABLE correspondents (
  pubkey bytea not null,
  -- Their kind 10050 as last found. It is kept because the relay that holds it may be the one that an alert is about.
  inbox text[] not null default '{}'::text[],
  inbox_dated bigint not null default 0,
  sought_at bigint not null default 0,
  helped_at bigint not null default 0,
  reads text[] not null default '{}'::text[], -- the read relays of their kind 10002, as last found
  talked_at bigint not null default 0, -- of the last reply that was no job's
  idle smallint not null default 0, -- such replies in a row
  quiet_until bigint not null default 0, -- what is written before this gets none
  question jsonb, -- the command that a "yes" stands for, encrypted
  PRIMARY KEY (pubkey)
);

-- One row, while `dataset.to` is set. No event is dropped until it is written there.
CREATE TABLE dataset_hold (
  place text not null,
  trouble text, -- why the latest run failed
  is_awaited boolean not null default false, -- rolling waits for the next run
  is_one boolean not null default true,
  PRIMARY KEY (is_one),
  CHECK (is_one)
);

-- One row for each place that a dataset was written to. The cursors follow those in the dataset's own dataset.json.
CREATE TABLE datasets (
  place text not null, -- an absolute path, or s3://bucket/prefix
  id uuid not null,
  run bigint not null, -- counted before a run begins, so a dataset with a higher one was written from another database
  began_at bigint not null, -- of the latest run
  is_made boolean not null default false, -- its dataset.json has been written
  reach bigint not null default 0, -- the last seq that a run has set out to read
  seq bigint not null default 0, -- the events up to here are written,
  sighting bigint not null default 0, -- and late_sightings,
  check bigint not null default 0,
  mark bigint not null default 0, -- and these marks of erasure are applied
  expires_at bigint, -- of the first of its events to expire
  hidden text, -- the unlisted relays and denied hosts of which it is known to be free
  write_after bigint not null default 0, -- the bot rests after a run that had to read much of the dataset
  erase_after bigint not null default 0,
  PRIMARY KEY (place)
);

-- Rows of event_deletions that went with their kind 5 before every dataset had applied them.
CREATE TABLE dropped_deletions (
  mark bigint not null,
  created_at bigint not null,
  target bytea not null,
  pubkey bytea not null,
  PRIMARY KEY (mark)
);

-- What is erased, and never stored again: an event, a person or a kind that the operator has banned, or a key whose
-- owner has asked to vanish (NIP-62). A banned kind is only kept out.
CREATE TABLE erasures (
  mark bigint not null default nextval('marks'::regclass),
  made_at bigint not null,
  until bigint, -- for `vanish`: the date of the newest request. Later events are not touched
  erased bigint not null default 0, -- events so far
  type text not null,
  -- What is `due` or `held` is hidden meanwhile. `held` is a request that was stored before requests were acted on.
  state text not null,
  target bytea not null, -- an id, a key, or int4send(kind)
  reason text,
  UNIQUE (mark),
  PRIMARY KEY (target, type),
  CHECK (state = ANY (ARRAY['due'::text, 'held'::text, 'done'::text])),
  CHECK (type = ANY (ARRAY['event'::text, 'person'::text, 'kind'::text, 'vanish'::text]))
);
CREATE INDEX erasures_open ON erasures USING btree (mark) WHERE state <> 'done'::text;

-- What kind 5 events ask to delete (NIP-09). A request counts only for events of the same pubkey.
CREATE TABLE event_deletions (
  target bytea not null, -- an events.id or an events.address
  pubkey bytea not null,
  created_at bigint not null, -- of the newest such request
  mark bigint,
  PRIMARY KEY (target, pubkey)
);
CREATE INDEX event_deletions_mark ON event_deletions USING btree (mark) WHERE mark IS NOT NULL;
CREATE TRIGGER deletions_are_dropped AFTER DELETE ON event_deletions REFERENCING OLD TABLE AS removed FOR EACH STATEMENT EXECUTE FUNCTION note_dropped_deletions();

CREATE TABLE events (
  seq bigint not null generated as identity, -- order of arrival, with holes; see arrival_horizon()
  created_at bigint not null,
  kind integer not null,
  size integer not null default 0, -- bytes of tags, content and exact as they are read, however well they compress
  protected boolean not null, -- NIP-70
  id bytea not null,
  pubkey bytea not null,
  sig bytea not null,
  tags jsonb not null,
  content text not null,
  -- PostgreSQL cannot hold U+0000 or a lone surrogate. Where an event has one, tags and content show U+FFFD in its
  -- place, and this is the JSON text of [tags, content] as signed. Otherwise null.
  exact text,
  address bytea, -- SHA-256 of 'kind:pubkey:d' for a replaceable or addressable event; every version is kept
  expires_at bigint, -- NIP-40
  replaced boolean not null default false,
  kept boolean not null default false,
  readers bytea[],
  PRIMARY KEY (id)
) WITH (autovacuum_vacuum_scale_factor=0.05);
CREATE INDEX events_address ON events USING btree (address, created_at) WHERE address IS NOT NULL;
CREATE INDEX events_author ON events USING btree (pubkey, replaced, kind, created_at);
CREATE INDEX events_kind ON events USING btree (kind, replaced, created_at);
CREATE INDEX events_restricted ON events USING btree (seq) WHERE readers IS NOT NULL;
CREATE UNIQUE INDEX events_seq ON events USING btree (seq) INCLUDE (size);
CREATE INDEX events_time ON events USING btree (created_at);
CREATE INDEX events_vanish ON events USING btree (pubkey, created_at) WHERE kind = 62;
CREATE TRIGGER events_leave_search AFTER DELETE ON events REFERENCING OLD TABLE AS removed FOR EACH STATEMENT EXECUTE FUNCTION note_search_removals();

-- For each relay, the latest unbroken time in which its new events reached us on an open subscription.
CREATE TABLE followed_relays (
  relay_id integer not null, -- archive_relays.id
  since bigint not null,
  until bigint not null,
  PRIMARY KEY (relay_id)
);

CREATE TABLE invoices (
  job bytea not null,
  -- The payment-required event, which may be zapped in place of the request.
  feedback_id bytea not null,
  millisats bigint not null,
  payment_hash text not null,
  issued_at bigint not null,
  expires_at bigint not null,
  next_lookup_at bigint not null,
  UNIQUE (feedback_id),
  PRIMARY KEY (job),
  FOREIGN KEY (job) REFERENCES jobs(id) ON DELETE CASCADE
);

-- Events that only a job wanted, and that it needs no more. They are the first to go.
CREATE TABLE job_leftovers (
  seq bigint not null,
  PRIMARY KEY (seq)
);

-- One row for each NIP-90 request that was taken. The key is what makes a second copy of a request do nothing.
CREATE TABLE jobs (
  id bytea not null,
  customer bytea not null,
  name text not null,
  state text not null,
  -- Answered from the database alone and free: such jobs have a queue limit of their own.
  is_light boolean not null,
  is_encrypted boolean not null,
  -- False while the process that took it runs it directly. If that takes long, it is given a queue task after all.
  has_task boolean not null,
  -- Handed on to the workers for long jobs.
  is_forwarded boolean not null default false,
  received_ms bigint not null,
  finished_ms bigint,
  -- The created_at of the latest stored feedback. The next is dated later, or clients would keep showing this one.
  dated bigint not null default 0,
  -- Signed events as JSON. An encrypted request stays encrypted here.
  request text not null,
  answer text,
  -- Its sender has been told that it takes a while.
  is_acknowledged boolean not null default false,
  door text not null default 'nip90'::text,
  -- The date that the customer's clock gave the request.
  asked_at bigint not null default 0,
  is_message boolean not null generated always as door = 'chat'::text,
  standing text not null default 'regular'::text,
  PRIMARY KEY (id),
  CHECK (state = ANY (ARRAY['queued'::text, 'unpaid'::text, 'done'::text, 'failed'::text, 'cancelled'::text]))
);
CREATE INDEX jobs_by_arrival ON jobs USING btree (received_ms);
CREATE INDEX jobs_by_customer ON jobs USING btree (customer, received_ms);
CREATE INDEX jobs_open ON jobs USING btree (customer) WHERE finished_ms IS NULL;

-- Events that are not dropped to make room: for a customer, or (0) for the operator, who found them already here.
CREATE TABLE kept_events (
  seq bigint not null,
  keep_until bigint, -- null for the operator
  customer integer not null, -- archive_customers.id
  bytes integer not null default 0, -- what it adds to archive_customers.bytes
  brought boolean not null default false, -- the job added it to the archive
  hold bigint not null default 0,
  PRIMARY KEY (seq, customer, hold)
);
CREATE INDEX kept_events_until ON kept_events USING btree (keep_until) WHERE keep_until IS NOT NULL;

-- Covered seconds in which a relay has events that a ban or `storage.exclude` keeps out. They are read again if it ends.
CREATE TABLE kept_out (
  relay_id integer not null,
  type text not null, -- as in erasures
  target bytea not null,
  seconds int8multirange not null,
  PRIMARY KEY (target, type, relay_id),
  FOREIGN KEY (relay_id) REFERENCES archive_relays(id) ON DELETE CASCADE
);

-- An event is written with the sightings that it has then. These came afterwards. They are numbered under
-- lock_archive(), and so in the order of commits.
CREATE TABLE late_sightings (
  n bigint not null generated as identity,
  seq bigint not null,
  seen_at bigint not null,
  relay_id integer not null,
  PRIMARY KEY (n)
);
CREATE INDEX late_sightings_event ON late_sightings USING btree (seq);

-- Work that one process at a time may do. It is free again as soon as its process is found dead.
CREATE TABLE leases (
  name text not null,
  process uuid not null,
  token uuid not null,
  PRIMARY KEY (name),
  FOREIGN KEY (process) REFERENCES processes(id) ON DELETE CASCADE
);

-- A row goes when a relay takes its message, or after 20 minutes. It has no foreign key, since it is written first.
CREATE TABLE letters (
  id bytea not null, -- own_events.id
  written_at bigint not null,
  due_at bigint, -- when to try something else; null while there is nothing to try
  tries smallint not null default 0, -- wraps made for it before this one
  -- The throwaway key of a gift wrap, to date it anew or add proof of work. It opens the wrap, but not the seal in it.
  wrap_key bytea,
  spare text[] not null, -- other relays by which the reader may be reached
  refusals jsonb not null default '[]'::jsonb,
  PRIMARY KEY (id)
);

-- One row for each long list that is not replaced. Follow lists hold two thirds of all tags, and a GIN index takes them
-- in a fraction of the time and room. It cannot give them newest first, which matters little for lists.
CREATE TABLE list_index (
  seq bigint not null,
  created_at bigint not null,
  kind integer not null,
  tags bigint[] not null, -- tag_key(name, value)
  PRIMARY KEY (seq)
) WITH (autovacuum_vacuum_scale_factor=0.05);
CREATE INDEX list_index_tags ON list_index USING gin (tags) WITH (gin_pending_list_limit='1024');
CREATE INDEX list_index_time ON list_index USING btree (created_at);

CREATE TABLE migrations (
  version integer not null,
  name text not null,
  applied_at bigint not null default EXTRACT(epoch FROM now()),
  PRIMARY KEY (version)
);

-- The newest kind 30166 of each monitor on each relay.
CREATE TABLE monitor_reports (
  url text not null,
  pubkey bytea not null,
  created_at bigint not null,
  event_id bytea not null,
  times bigint[] not null, -- the dates of its last few reports, oldest first
  claims json not null,
  PRIMARY KEY (url, pubkey),
  FOREIGN KEY (pubkey) REFERENCES monitors(pubkey) ON DELETE CASCADE
) WITH (fillfactor=80);
CREATE INDEX monitor_reports_by_monitor ON monitor_reports USING btree (pubkey);

-- Every key that publishes kind 10166 or 30166, our own among them.
CREATE TABLE monitors (
  pubkey bytea not null,
  last_seen bigint not null, -- the date of its newest event
  last_report bigint not null default 0, -- the date of its newest kind 30166
  -- By our clock, because an event's own date can be made up.
  heard_at bigint not null,
  watched bigint not null default 0, -- seconds for which it was seen at work
  run_since bigint not null, -- when it was first heard again after its last long silence
  -- Its newest kind 10166.
  announced_at bigint,
  announcement_id bytea,
  frequency bigint,
  networks text[] not null default '{}'::text[],
  checks text[] not null default '{}'::text[],
  timeout jsonb not null default '{}'::jsonb,
  geohash text,
  -- What the consensus service made of it.
  relay_count integer not null default 0,
  standing text not null,
  coverage double precision,
  consistency double precision,
  timeliness double precision,
  reliability double precision,
  name text,
  name_sought_at bigint not null default 0,
  PRIMARY KEY (pubkey),
  CHECK (standing = ANY (ARRAY['established'::text, 'newcomer'::text, 'untrusted'::text]))
) WITH (fillfactor=50);

-- Both are keyed by the SHA-256 of their content, so that an unchanged finding is stored once.
CREATE TABLE nip11 (
  id bytea not null,
  document jsonb not null, -- without relay_metadata.nip11_counters
  PRIMARY KEY (id)
);

CREATE TABLE nip66 (
  id bytea not null,
  requirements jsonb not null,
  errors jsonb not null,
  tls jsonb,
  dns jsonb,
  geo jsonb,
  PRIMARY KEY (id)
);

-- The gift wraps and kind 4 events that held a command. They are offered again for longer than `jobs` may keep a row,
-- and to open one takes two calls of the signer. Other messages leave no row, so that a flood cannot fill the disk.
CREATE TABLE opened_messages (
  id bytea not null,
  created_at bigint not null,
  PRIMARY KEY (id)
);

-- One row for each event that a relay has yet to take. A newer version takes over the row of an unsent older one.
CREATE TABLE outbox (
  seq bigint not null, -- own_events.seq
  queued_at bigint not null,
  retry_at bigint not null default 0,
  attempts integer not null default 0, -- passing refusals of this very event
  priority smallint not null, -- lowest first
  trusted boolean not null, -- the operator named this relay
  address bytea not null,
  event_id bytea not null,
  job text, -- the request that it answers: answers to one request leave in order
  relay_url text not null,
  PRIMARY KEY (address, relay_url),
  FOREIGN KEY (address) REFERENCES own_events(address) ON DELETE CASCADE
) WITH (autovacuum_vacuum_scale_factor=0, autovacuum_vacuum_threshold=2000);
CREATE INDEX outbox_order ON outbox USING btree (relay_url, priority, seq);
CREATE INDEX outbox_postponed ON outbox USING btree (job) WHERE attempts > 0;

-- What the bot signed itself. Apart from the archive, so that neither its size limit nor its retention touches these.
CREATE TABLE own_events (
  seq bigint not null, -- the order of publishing
  created_at bigint not null,
  expires_at bigint, -- NIP-40
  keep_until bigint, -- null: until it is replaced
  kind integer not null,
  address bytea not null, -- as events.address; the id for an event that has no address
  id bytea not null,
  pubkey bytea not null,
  tag_hashes text[] not null, -- of the single-letter tags, for filters
  json text not null, -- the whole event, exactly as it is sent
  customer bytea,
  PRIMARY KEY (address)
);
CREATE INDEX own_events_author ON own_events USING btree (pubkey);
CREATE INDEX own_events_id ON own_events USING btree (id);
CREATE INDEX own_events_keep ON own_events USING btree (keep_until) WHERE keep_until IS NOT NULL;
CREATE INDEX own_events_kind ON own_events USING btree (kind, created_at);
-- No pending list: every job looks its answer up by tag, and each look-up would read the whole list.
CREATE INDEX own_events_tags ON own_events USING gin (tag_hashes) WITH (fastupdate=off);
CREATE INDEX own_events_time ON own_events USING btree (created_at);

-- Sightings of such events, for as long as the loop compares their seconds, so that it does not fetch them each time.
CREATE TABLE passed_over (
  created_at bigint not null,
  last_seen_ms bigint not null,
  relay_id integer not null,
  id bytea not null,
  PRIMARY KEY (relay_id, created_at, id)
);

-- Kept when their jobs are pruned, so that no payment ever buys a second one.
CREATE TABLE payments (
  payment_hash text not null,
  job bytea not null,
  millisats bigint not null,
  method text not null,
  paid_at bigint not null,
  UNIQUE (job),
  PRIMARY KEY (payment_hash),
  CHECK (method = ANY (ARRAY['invoice'::text, 'zap'::text]))
);

-- One row for each key whose events are in the people's tier: it has a rank, or has lost it lately.
CREATE TABLE people (
  score real not null, -- its personalized PageRank, to within 5%; all together have at most 1
  followers integer not null, -- ranked keys that follow it
  changed bigint not null default nextval('people_changes'::regclass), -- renewed whenever `rank` or `followers` changes
  entered bigint not null default nextval('people_changes'::regclass), -- the order in which keys came into the tier
  lost_at bigint, -- since when its rank is 0
  rank smallint not null,
  pubkey bytea not null,
  sponsor bytea, -- the nearest key that every way of follows from the seeds to this one passes, if there is one
  PRIMARY KEY (pubkey),
  CHECK (rank >= 0 AND rank <= 100)
) WITH (autovacuum_vacuum_scale_factor=0.05);
CREATE UNIQUE INDEX people_changed ON people USING btree (changed);
CREATE INDEX people_entered ON people USING btree (entered);
CREATE INDEX people_sponsor ON people USING btree (sponsor) WHERE sponsor IS NOT NULL;

-- How far a person's events have been read on one of their relays. Unlike sync_coverage it does not say that the
-- archive still has them, only that they need not be fetched again.
CREATE TABLE people_readings (
  due_at bigint not null default 0,
  tries integer not null default 0, -- turns in a row that left something unread
  rank smallint not null, -- as of their last visit
  pubkey bytea not null,
  url text not null,
  read int8multirange not null default '{}'::int8multirange,
  PRIMARY KEY (pubkey, url),
  FOREIGN KEY (pubkey) REFERENCES people(pubkey) ON DELETE CASCADE
) WITH (autovacuum_vacuum_scale_factor=0.05);

-- When a person's lacking lists are next sought, and their relays chosen anew.
CREATE TABLE people_visits (
  due_at bigint not null,
  tries smallint not null, -- visits in a row after which a list was still lacking
  pubkey bytea not null,
  PRIMARY KEY (pubkey),
  FOREIGN KEY (pubkey) REFERENCES people(pubkey) ON DELETE CASCADE
);

-- The running processes. A row that stops being renewed is removed by the others.
CREATE TABLE processes (
  id uuid not null,
  machine text not null,
  pid integer not null,
  birth text not null,
  seen_at bigint not null default EXTRACT(epoch FROM now()),
  PRIMARY KEY (id)
);

-- Customers who came back or paid, noted when their jobs are pruned: a flood of jobs must not make strangers of them.
CREATE TABLE regulars (
  pubkey bytea not null,
  first_ms bigint not null,
  last_ms bigint not null,
  PRIMARY KEY (pubkey)
);

-- Each relay's latest audit.
CREATE TABLE relay_audits (
  relay_id integer not null,
  next_audit_at bigint not null, -- moved on when an audit is claimed, so a process that dies costs only a delay
  refuted integer[] not null default '{}'::integer[], -- NIPs that are left out of our reports and of the relay's state
  audit json, -- null until the first one has ended
  PRIMARY KEY (relay_id),
  FOREIGN KEY (relay_id) REFERENCES relays(id) ON DELETE CASCADE
);

-- The state of all relays, hour by hour, for plots. Aliases are not counted.
CREATE TABLE relay_counts (
  hour bigint not null,
  known integer not null,
  online integer not null,
  offline integer not null,
  PRIMARY KEY (hour)
);

-- What relays have shown of themselves, so that no session has to find it out again. Each habit lasts a day.
CREATE TABLE relay_habits (
  url text not null,
  habits jsonb not null, -- name: [value, when it was last seen]
  seen_at bigint not null, -- the latest of those times
  PRIMARY KEY (url)
);

-- One row for each check. Old ones are merged, into the last of each relay, day and verdict.
CREATE TABLE relay_metadata (
  id bigint not null generated as identity,
  checked_at bigint not null,
  relay_id integer not null,
  checks integer not null default 1, -- how many were merged into this row
  seconds integer not null, -- how long the verdict stood; for the latest, how long it may stand
  rtt_open integer,
  rtt_read integer,
  rtt_write integer,
  online boolean,
  readable boolean,
  writable boolean,
  nip11_id bytea, -- nip11.id
  nip66_id bytea not null, -- nip66.id
  nip11_counters jsonb, -- fields of the document that change all the time; kept for the latest check only
  PRIMARY KEY (id),
  FOREIGN KEY (relay_id) REFERENCES relays(id) ON DELETE CASCADE
);
CREATE INDEX relay_metadata_history ON relay_metadata USING btree (relay_id, checked_at);

-- What the monitors agree on. `state` is the answer; the other columns repeat parts of it for filters and order.
CREATE TABLE relay_states (
  url text not null,
  online boolean,
  valid_until bigint not null, -- after this, `online` and the round trips are no longer known
  attested integer not null, -- 0 unless online; then 1, and 1 more for each established witness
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
  state json not null,
  checked_at bigint,
  failing boolean not null default false,
  readable boolean,
  uptime double precision,
  PRIMARY KEY (url)
) WITH (fillfactor=70);

CREATE TABLE relays (
  id integer not null generated as identity,
  url text not null,
  network text not null,
  host text not null, -- what per-host limits count by
  site text not null, -- the registrable domain
  -- How much the URL looks like a real relay's, from 2 (a host's root, or a usual path) to 0 (any other path).
  plausibility smallint not null,
  source text not null, -- where it was first learnt: seed, api, event, job or alias
  source_detail text, -- the list's address, or the event's kind and id
  discovered_at bigint not null,
  -- The rest is the monitor's.
  latest_check bigint, -- relay_metadata.id
  checked_at bigint,
  online boolean, -- by the latest check; null when it could not tell
  last_online_at bigint,
  offline_since bigint,
  alias boolean not null default false, -- it answers just as a made-up path on its host does
  next_check_at bigint not null default 0,
  claimed_until bigint not null default 0, -- it waits in the work queue; while it is checked, it has a lease instead
  UNIQUE (url),
  PRIMARY KEY (id),
  CHECK (network = ANY (ARRAY['clearnet'::text, 'tor'::text, 'i2p'::text, 'loki'::text]))
);
CREATE INDEX relays_claimed ON relays USING btree (claimed_until) WHERE claimed_until > 0;
CREATE INDEX relays_due ON relays USING btree (next_check_at);
CREATE INDEX relays_host ON relays USING btree (host);
CREATE INDEX relays_site ON relays USING btree (site);

CREATE TABLE restore_relays (
  job bytea not null,
  url text not null,
  place smallint not null, -- among the job's relays
  host text not null, -- one restore at a time writes to it
  tally jsonb not null, -- the first accepted + duplicate + refused + unsent of the ids are dealt with
  due_ms bigint, -- the longest due goes next; null when it is done
  PRIMARY KEY (job, url),
  FOREIGN KEY (job) REFERENCES restores(job) ON DELETE CASCADE
);
CREATE INDEX restore_relays_due ON restore_relays USING btree (host, due_ms) WHERE due_ms IS NOT NULL;

-- What a `restore`, or a `sync-range` with `to`, has chosen to offer. It goes when the job has its answer.
CREATE TABLE restores (
  job bytea not null,
  author bytea not null,
  ids bytea not null, -- end to end, in the order of offering
  terms jsonb not null default '{}'::jsonb,
  PRIMARY KEY (job),
  FOREIGN KEY (job) REFERENCES jobs(id) ON DELETE CASCADE
);

-- The seq, date, author and fingerprint of a segment's entries.
CREATE TABLE search_entries (
  segment bigint not null,
  page integer not null,
  entries bytea not null,
  PRIMARY KEY (segment, page)
) WITH (autovacuum_vacuum_scale_factor=0.05);

-- For each hashed word, the entries that have it.
CREATE TABLE search_postings (
  segment bigint not null,
  first_key bigint not null,
  last_key bigint not null,
  lists bytea not null,
  PRIMARY KEY (segment, last_key)
) WITH (autovacuum_vacuum_scale_factor=0.05);

-- Events that are gone, and whose segments have yet to be written anew without them. No search finds them meanwhile.
CREATE TABLE search_removals (
  seq bigint not null,
  PRIMARY KEY (seq)
);

CREATE TABLE search_segments (
  id bigint not null generated as identity,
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
  EXCLUDE USING gist (int8range(first_seq, last_seq, '[]'::text) WITH &&),
  PRIMARY KEY (id)
);

-- One row, while search is on.
CREATE TABLE search_state (
  kinds integer[] not null, -- those that are indexed
  is_one boolean not null default true,
  PRIMARY KEY (is_one),
  CHECK (is_one)
);

-- Small values that a service keeps between runs, such as cursors and the consensus policy.
CREATE TABLE service_state (
  service text not null,
  key text not null,
  value jsonb not null,
  updated_at bigint not null default EXTRACT(epoch FROM now()),
  PRIMARY KEY (service, key)
);

-- Keyed by seq, so that new events' rows go to the end of the index and not to random places.
CREATE TABLE sightings (
  seq bigint not null,
  created_at bigint not null, -- the event's, so that a relay's share of a range is found without the events
  seen_at bigint not null, -- the first time
  last_seen_ms bigint not null,
  relay_id integer not null, -- archive_relays.id
  PRIMARY KEY (seq, relay_id)
) WITH (autovacuum_vacuum_scale_factor=0.05);
CREATE INDEX sightings_range ON sightings USING btree (relay_id, created_at);
CREATE TRIGGER sightings_come_late AFTER INSERT ON sightings REFERENCING NEW TABLE AS added FOR EACH STATEMENT EXECUTE FUNCTION note_late_sightings();

-- People whom the bot goes on backing up. Each column from `is_reminded` on is what they were last told, or what was
-- last looked at, so that nothing is said twice.
CREATE TABLE standing_backups (
  pubkey bytea not null,
  began_at bigint not null,
  until bigint not null,
  contact jsonb not null, -- how they wrote, and by which relays
  is_reminded boolean not null default false,
  follows bytea, -- the id of their follow list
  relay_list bytea, -- and of their relay list
  wiped bytea, -- the id of the last follow list before a wipe
  bytes bigint not null default 0, -- the room that all their events would take
  is_cut boolean not null default false, -- their share has no room for all
  held_at bigint not null default 0, -- when the hold on all their events was renewed
  held_seq bigint not null default 0, -- later arrivals are not held yet
  has_news boolean not null default false,
  PRIMARY KEY (pubkey)
);

CREATE TABLE standing_relays (
  pubkey bytea not null,
  url text not null,
  is_listed boolean not null, -- one of their lists names it
  visited_at bigint not null,
  answered_at bigint not null, -- what is newer has not been asked for
  failing_since bigint,
  checked_at bigint not null, -- for losses
  is_behind boolean not null, -- the next check reads it from the beginning
  surplus integer, -- the relay's COUNT less their current events that it was seen to hold; null if unknown
  lost integer not null default 0,
  told_lost integer not null default 0,
  told_at bigint not null default 0,
  is_told_gone boolean not null default false,
  PRIMARY KEY (url, pubkey),
  FOREIGN KEY (pubkey) REFERENCES standing_backups(pubkey) ON DELETE CASCADE
);
CREATE INDEX standing_relays_by_person ON standing_relays USING btree (pubkey);

-- Seconds for which everything that the relay held under the filter is in the archive.
CREATE TABLE sync_coverage (
  relay_id integer not null,
  filter_key text not null, -- 'all', or a hash of the filter
  filter jsonb not null, -- kinds and authors
  covered int8multirange not null,
  updated_at bigint not null,
  unconfirmed int8multirange not null default '{}'::int8multirange,
  PRIMARY KEY (relay_id, filter_key),
  FOREIGN KEY (relay_id) REFERENCES archive_relays(id) ON DELETE CASCADE
);

-- Seconds that were asked for and could not be shown to be whole. Both ends are inclusive.
CREATE TABLE sync_gaps (
  relay_id integer not null,
  filter_key text not null,
  since bigint not null,
  until bigint not null,
  reason text not null,
  attempts integer not null,
  retry_at bigint not null,
  PRIMARY KEY (relay_id, filter_key, since),
  FOREIGN KEY (relay_id, filter_key) REFERENCES sync_coverage(relay_id, filter_key) ON DELETE CASCADE
);

-- Bytes that syncs moved on each day (UTC), counted while synchronizer.max_daily_download is set.
CREATE TABLE sync_traffic (
  day bigint not null,
  bytes bigint not null,
  PRIMARY KEY (day)
);

-- One row for each distinct single-letter tag of an event that is neither replaced nor a long list.
CREATE TABLE tag_index (
  tag bigint not null, -- tag_key(name, value)
  created_at bigint not null,
  seq bigint not null,
  kind integer not null
) WITH (autovacuum_vacuum_scale_factor=0.05);
CREATE INDEX tag_index_tag ON tag_index USING btree (tag, kind, created_at, seq);

-- Relays whose state has to be decided again. A row commits with the change that calls for it.
CREATE TABLE undecided_relays (
  url text not null,
  PRIMARY KEY (url)
);

-- NIP-98 tokens that were honoured, kept while they could be replayed.
CREATE TABLE used_tokens (
  sig bytea not null,
  expires_at bigint not null,
  PRIMARY KEY (sig)
);

CREATE TABLE watches (
  job bytea not null,
  url text not null,
  host text not null,
  until bigint not null,
  -- What the customer was last told, and when that was last found to hold.
  online boolean,
  checked_at bigint not null,
  alerts jsonb,
  PRIMARY KEY (job, url),
  FOREIGN KEY (job) REFERENCES jobs(id) ON DELETE CASCADE
);
CREATE INDEX watches_by_url ON watches USING btree (url);

-- For queries by hand. The bot reads the tables beneath.
CREATE VIEW event_tags AS
 SELECT tag_index.tag,
    tag_index.created_at,
    tag_index.seq
   FROM tag_index
UNION ALL
 SELECT DISTINCT tag.tag,
    list_index.created_at,
    list_index.seq
   FROM list_index,
    LATERAL unnest(list_index.tags) tag(tag)
UNION ALL
 SELECT DISTINCT tag.tag,
    events.created_at,
    events.seq
   FROM events,
    LATERAL tag_keys(events.tags) tag(tag)
  WHERE events.replaced AND events.address IS NOT NULL;

CREATE VIEW events_relays AS
 SELECT s.seen_at,
    s.created_at,
    s.relay_id,
    e.id AS event_id,
    s.last_seen_ms / 1000 AS last_seen_at
   FROM sightings s
     JOIN events e USING (seq);

CREATE VIEW relay_metadata_latest AS
 SELECT r.id AS relay_id,
    r.url,
    r.network,
    r.alias,
    m.id AS check_id,
    m.checked_at,
    m.online,
    m.readable,
    m.writable,
    m.rtt_open,
    m.rtt_read,
    m.rtt_write,
    nip11.document || COALESCE(m.nip11_counters, '{}'::jsonb) AS nip11,
    nip66.requirements,
    nip66.errors,
    nip66.tls,
    nip66.dns,
    nip66.geo
   FROM relays r
     JOIN relay_metadata m ON m.id = r.latest_check
     JOIN nip66 ON nip66.id = m.nip66_id
     LEFT JOIN nip11 ON nip11.id = m.nip11_id;

CREATE FUNCTION archive_relay_id(wanted text)
 RETURNS integer
 LANGUAGE sql
 STABLE PARALLEL SAFE
RETURN (SELECT archive_relays.id FROM archive_relays WHERE (archive_relays.url = ANY (ARRAY[archive_relay_id.wanted, veiled_url(archive_relay_id.wanted)])) ORDER BY archive_relays.id LIMIT 1);

-- Every event with a seq up to the result has committed or never will. It waits for the inserts under way, which hold
-- the same lock shared, so call it in a transaction of its own.
CREATE FUNCTION arrival_horizon()
 RETURNS bigint
 LANGUAGE plpgsql
AS $function$
begin
  perform pg_advisory_xact_lock('events'::regclass::oid::integer, 0);
  return coalesce(pg_sequence_last_value(pg_get_serial_sequence('events', 'seq')::regclass), 0);
end $function$;

CREATE FUNCTION asks_to_vanish(tags jsonb, own_host text)
 RETURNS boolean
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
RETURN (EXISTS (SELECT FROM jsonb_array_elements(asks_to_vanish.tags) tag(value) WHERE (((tag.value ->> 0) = 'relay'::text) AND (((tag.value ->> 1) = 'ALL_RELAYS'::text) OR (lower(split_part((tag.value ->> 1), '/'::text, 3)) = asks_to_vanish.own_host)))));

-- The places, from 1, of the events that may not be stored, among those that are not `known`. It notes that the relay
-- has them. An excluded author's requests to delete or vanish are let in while there is anything for them to act on.
CREATE FUNCTION bar_events(ids bytea, pubkeys bytea, all_tags jsonb, created_ats bigint[], kinds integer[], known bigint[], relay integer, terms archive_terms, at_ms bigint)
 RETURNS integer[]
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET jit TO 'off'
AS $function$
declare
  barred integer[] := '{}';
  hit record;
begin
  if cardinality(terms.excluded_kinds) + cardinality(terms.excluded_authors) = 0 and not exists (select from erasures) then
    return barred;
  end if;
  for hit in
    select rule.type, rule.target, array_agg(e.place::integer) as places, array_agg(e.id) as ids, array_agg(e.created_at) as times
    from (
      select place, created_at, kind, substring(ids from place::integer * 32 - 31 for 32) as id,
        substring(pubkeys from place::integer * 32 - 31 for 32) as pubkey
      from unnest(known, created_ats, kinds) with ordinality e (seq, created_at, kind, place) where seq is null offset 0
    ) e, lateral (
      select type, target from erasures where target = any (array[e.id, e.pubkey, int4send(e.kind)]) and case type
        when 'vanish' then target = e.pubkey and e.created_at <= until and e.kind <> 62
        when 'person' then target = e.pubkey
        when 'event' then target = e.id
        else true end
      union all
      select type, target from tagged_keys(all_tags -> (e.place::integer - 1)) recipient, erasures
      where e.kind = 1059 and target = recipient and type = 'vanish' and e.created_at <= until
      union all
      select 'kind', int4send(e.kind) where e.kind = any (terms.excluded_kinds)
      union all
      select 'person', e.pubkey where e.pubkey = any (terms.excluded_authors)
        and not (e.kind in (5, 62) and exists (select from events where pubkey = e.pubkey))
      limit 1
    ) rule group by 1, 2
  loop
    barred := barred || hit.places;
    if relay is not null then
      perform note_kept_out(relay, hit.type, hit.target, hit.ids, hit.times, terms.compared_since, at_ms);
    end if;
  end loop;
  return barred;
end $function$;

-- The same seconds and perhaps more, in at most 500 ranges: the narrowest gaps are closed.
CREATE FUNCTION condense(seconds int8multirange)
 RETURNS int8multirange
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
RETURN (int8multirange(range_merge(seconds)) - (SELECT COALESCE(range_agg(widest.gap), '{}'::int8multirange) AS "coalesce" FROM (SELECT gap.gap FROM unnest((int8multirange(range_merge(condense.seconds)) - condense.seconds)) gap(gap) ORDER BY (upper(gap.gap) - lower(gap.gap)) DESC LIMIT 499) widest));

-- The ids and addresses that the tags of a kind 5 name, as event_deletions and as tag_index have them.
CREATE FUNCTION deletion_targets(tags jsonb)
 RETURNS TABLE(target bytea, tag bigint)
 LANGUAGE sql
 STABLE PARALLEL SAFE
AS $function$
  select case tag ->> 0 when 'e' then decode(tag ->> 1, 'hex') else sha256(convert_to(tag ->> 1, 'UTF8')) end,
    tag_key(tag ->> 0, tag ->> 1)
  from jsonb_array_elements(tags) tag
  where tag ->> 0 = 'e' and length(tag ->> 1) = 64 and tag ->> 1 !~ '[^0-9a-f]' or tag ->> 0 = 'a' and tag ->> 1 is not null
$function$;

-- Erases up to `most` of the events that a mark is about, and returns how many. With fewer, the mark is done.
-- Their seconds stay covered, since what is kept out is not missing.
CREATE FUNCTION erase_events(wanted bigint, most integer, compared_since bigint, at_ms bigint)
 RETURNS integer
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET enable_bitmapscan TO 'off'
 SET enable_hashjoin TO 'off'
 SET enable_mergejoin TO 'off'
 SET jit TO 'off'
AS $function$
declare
  rule erasures;
  seqs bigint[];
  deletions event_deletions[];
  seen record;
begin
  perform lock_archive();
  select * into rule from erasures where mark = wanted and state = 'due';
  if not found then
    return 0;
  elsif rule.type = 'event' then
    seqs := array(select seq from events where id = rule.target);
    -- What a banned deletion hid stays hidden.
    deletions := array(
      select d from events e, deletion_targets(e.tags) t, event_deletions d
      where e.id = rule.target and e.kind = 5 and (d.target, d.pubkey) = (t.target, e.pubkey));
  else
    seqs := array(
      select seq from (select seq, kind, created_at from events where pubkey = any (array[rule.target]) order by pubkey offset 0) e
      where rule.type = 'person' or created_at <= rule.until and kind <> 62 limit most);
  end if;
  if rule.type = 'vanish' and cardinality(seqs) < most then
    seqs := seqs || array(
      select seq from tag_index t
      where tag = tag_key('p', encode(rule.target, 'hex')) and kind = 1059 and created_at <= rule.until and exists (
        select from events e where e.seq = t.seq and e.pubkey <> rule.target and rule.target in (select tagged_keys(e.tags)) offset 0)
      limit most - cardinality(seqs));
  end if;

  for seen in
    with unseen as (delete from sightings where seq = any (seqs) returning seq, relay_id, created_at)
    select relay_id, array_agg((select id from events where seq = unseen.seq)) as ids, array_agg(created_at) as times
    from unseen group by 1 order by 1
  loop
    perform note_kept_out(seen.relay_id, rule.type, rule.target, seen.ids, seen.times, compared_since, at_ms);
    update archive_relays set events = events - cardinality(seen.ids) where id = seen.relay_id;
    update archive_state set bytes = bytes - cardinality(seen.ids) * sighting_bytes();
  end loop;
  perform remove_events(seqs, true, null, false, at_ms);
  insert into event_deletions select * from unnest(deletions) on conflict do nothing;
  update erasures set erased = erased + cardinality(seqs), state = case when cardinality(seqs) < most then 'done' else 'due' end
  where mark = wanted;
  return cardinality(seqs);
end $function$;

-- The room that rows take with their indexes, as measured on pages that have been filled and emptied for a while.
CREATE FUNCTION event_bytes(tags jsonb, content text, exact text)
 RETURNS integer
 LANGUAGE sql
 STABLE PARALLEL SAFE
RETURN (((470 + pg_column_size(tags)) + pg_column_size(content)) + COALESCE(pg_column_size(exact), 0));

-- A restricted event does not count as held: only a source that sends it whole, and not just its id, widens its audience.
CREATE FUNCTION held_events(packed bytea)
 RETURNS TABLE(id bytea, sig bytea, created_at bigint, kind integer, pubkey bytea)
 LANGUAGE sql
 STABLE
 SET enable_seqscan TO 'off'
AS $function$
  select id, sig, created_at, kind, pubkey from events where id = any (array(select split_ids(packed))) and readers is null
$function$;

-- Indexes the tags of the events in a range of seq, and returns the room that they and their tags take.
CREATE FUNCTION index_events(first_seq bigint, last_seq bigint)
 RETURNS bigint
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET jit TO 'off'
AS $function$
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
end $function$;

-- Stores distinct verified events. Ids, keys, signatures and contents are given end to end, and all tags as one JSON
-- array, since PostgreSQL is slow to parse arrays of long values. `superseded` marks those replaced within the batch, and
-- `relay` is null for an import. `restricted` marks those that strangers were not offered, and may be null for none;
-- `reader` is the customer who fetched them. Returns how many were new, and the places, from 1, of those that the owner
-- has no room for and of those that are kept out.
CREATE FUNCTION insert_event(ids bytea, pubkeys bytea, sigs bytea, all_tags jsonb, contents text, content_starts integer[], created_ats bigint[], kinds integer[], exacts text[], addresses bytea[], expirations bigint[], protections boolean[], sizes integer[], superseded boolean[], restricted boolean[], reader bytea, relay integer, owner archive_owner, terms archive_terms, at_ms bigint, OUT stored integer, OUT refused integer[], OUT barred integer[])
 RETURNS record
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET jit TO 'off'
AS $function$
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
  loop
    known := array(
      select (select seq from events where id = substring(ids from place * 32 - 31 for 32))
      from generate_series(1, cardinality(kinds)) place);
    -- What is made public gets another seq.
    exit when 0 = make_public(array(
      select seq from unnest(known, restricted) e (seq, is_restricted) where seq is not null and is_restricted is not true));
  end loop;
  if reader is not null then
    -- The latest 20, so that many keys cannot make a row grow.
    update events set readers = reader || readers[:19] where seq = any (known) and reader <> all (readers) and readers is not null;
  end if;
  barred := bar_events(ids, pubkeys, all_tags, created_ats, kinds, known, relay, terms, at_ms);
  refused := array(
    select place::integer from (
      select place, sum(size + 800) over (order by place) as total
      from unnest(known, sizes) with ordinality e (seq, size, place)
      where seq is null and room is not null and place <> all (barred)
    ) e where total > room);

  with fresh as (
    insert into events (
      id, pubkey, sig, created_at, kind, tags, content, exact, address, expires_at, protected, size, kept, readers, replaced)
    select substring(ids from place * 32 - 31 for 32), substring(pubkeys from place * 32 - 31 for 32),
      substring(sigs from place * 64 - 63 for 64), created_at, kind, all_tags -> (place - 1),
      convert_from(substring(content_bytes from content_starts[place] for content_starts[place + 1] - content_starts[place]), 'UTF8'),
      exact, address, expires_at, protected, size, owner.is_operator,
      case when is_restricted then array_remove(array[reader], null) end,
      is_superseded or address is not null and exists (
        select from events newer where newer.address = e.address and newer.created_at >= e.created_at
          and (newer.created_at > e.created_at or newer.id < substring(ids from place * 32 - 31 for 32)) offset 0)
    from rows from (
      generate_series(1, cardinality(kinds)), unnest(known), unnest(created_ats), unnest(kinds), unnest(exacts),
      unnest(addresses), unnest(expirations), unnest(protections), unnest(sizes), unnest(superseded), unnest(restricted)
    ) e (place, seq, created_at, kind, exact, address, expires_at, protected, size, is_superseded, is_restricted)
    where seq is null and place < coalesce(refused[1], 2147483647) and place <> all (barred)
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
    insert into event_deletions as old (target, pubkey, created_at, mark)
    select target, pubkey, max(created_at), nextval('marks')
    from (select * from events where seq between first_seq and last_seq offset 0) e, deletion_targets(tags)
    where kind = 5 group by 1, 2
    on conflict (target, pubkey) do update set created_at = excluded.created_at, mark = excluded.mark
    where old.created_at < excluded.created_at;
    if 62 = any (kinds) then
      perform mark_vanished(pubkey, created_at, 'due', at_ms / 1000)
      from (select * from events where seq between first_seq and last_seq offset 0) e
      where kind = 62 and asks_to_vanish(tags, terms.own_host);
    end if;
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
end $function$;

-- Records that a relay (or null) holds the events whose ids are given end to end, and keeps them for their owner.
-- Returns the places, from 1, of those that are not in the archive, and of those that the owner has no room to keep.
CREATE FUNCTION insert_event_relay(ids bytea, relay integer, owner archive_owner, at_ms bigint, OUT absent integer[], OUT refused integer[])
 RETURNS record
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET jit TO 'off'
AS $function$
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
end $function$;

-- Adds the relays in a JSON array, earlier ones first, as far as the caps allow. Returns how many were new, and how
-- many a cap kept out. `host_caps` has one entry for each plausibility, from 0, and `network_caps` one for each
-- network, by name. Seeds are not held to the latter.
CREATE FUNCTION insert_relay(batch jsonb, seen bigint, host_caps integer[], site_cap integer, network_caps jsonb)
 RETURNS TABLE(added integer, capped integer)
 LANGUAGE plpgsql
AS $function$
begin
  perform pg_advisory_xact_lock('relays'::regclass::oid::integer, 0);
  return query
  with fresh as materialized (
    select distinct on (b.url) b.*
    from rows from (jsonb_to_recordset(batch) as (
      url text, network text, host text, site text, plausibility smallint, source text, detail text
    )) with ordinality b (url, network, host, site, plausibility, source, detail, place)
    where not exists (select from relays r where r.url = b.url)
    order by b.url, b.place
  ), on_host as materialized (
    select host, plausibility, count(*) as held from relays where host in (select host from fresh) group by 1, 2
  ), on_site as materialized (
    select site, count(*) as held from relays where site in (select site from fresh) group by 1
  ), on_network as materialized (
    select network, count(*) as held from relays group by 1
  ), by_host as (
    select fresh.*, coalesce(held, 0) + row_number() over (partition by host, plausibility order by place) as nth
    from fresh left join on_host using (host, plausibility)
  ), by_site as (
    select by_host.*, coalesce(held, 0) + row_number() over (partition by site order by place) as nth_on_site
    from by_host left join on_site using (site) where nth <= host_caps[plausibility + 1]
  ), by_network as (
    select by_site.*, coalesce(held, 0) + row_number() over (partition by network order by place) as nth_on_network
    from by_site left join on_network using (network) where nth_on_site <= site_cap
  ), inserted as (
    insert into relays (url, network, host, site, plausibility, source, source_detail, discovered_at)
    select url, network, host, site, plausibility, source, detail, seen from by_network
    where source = 'seed' or nth_on_network <= (network_caps ->> network)::integer order by place
    returning 1
  )
  select count(*)::integer, ((select count(*) from fresh) - count(*))::integer from inserted;
end $function$;

-- Stores a JSON array of checks, at most one a relay, and moves each relay's state and schedule on. Returns the URLs
-- that were stored: a check that is already there, or older than the latest, is not. Each is announced on the channel
-- relay_checked.
CREATE FUNCTION insert_relay_metadata(batch jsonb)
 RETURNS SETOF text
 LANGUAGE plpgsql
AS $function$
begin
  -- One writer of relays at a time: no deadlocks, and no clean-up takes a finding that is about to be used.
  perform pg_advisory_xact_lock('relays'::regclass::oid::integer, 0);
  return query
  with given as materialized (
    select b.*, r.id as relay_id, r.latest_check,
      sha256(convert_to(b.nip11::text, 'UTF8')) as nip11_id,
      sha256(convert_to(jsonb_build_array(requirements, errors, tls, dns, geo)::text, 'UTF8')) as nip66_id
    from jsonb_to_recordset(batch) b (
      url text, checked_at bigint, online boolean, readable boolean, writable boolean, rtt_open integer,
      rtt_read integer, rtt_write integer, nip11 jsonb, nip11_counters jsonb, requirements jsonb, errors jsonb,
      tls jsonb, dns jsonb, geo jsonb, alias boolean, next_check_at bigint, follows bigint
    ) join relays r on r.url = b.url
    where r.latest_check is not distinct from b.follows or r.checked_at < b.checked_at
  ), documents as (
    insert into nip11 select nip11_id, g.nip11 from given g where nip11_id is not null on conflict do nothing
  ), findings as (
    insert into nip66 select nip66_id, requirements, errors, tls, dns, geo from given on conflict do nothing
  ), superseded as (
    update relay_metadata m set seconds = least(m.seconds, greatest(g.checked_at - m.checked_at, 1)), nip11_counters = null
    from given g where m.id = g.latest_check
  ), stored as (
    insert into relay_metadata (
      checked_at, relay_id, seconds, rtt_open, rtt_read, rtt_write, online, readable, writable, nip11_id, nip66_id,
      nip11_counters
    )
    select checked_at, relay_id, least(2 * (next_check_at - checked_at), 2147483647), rtt_open, rtt_read, rtt_write,
      online, readable, writable, nip11_id, nip66_id, nip11_counters
    from given returning id, relay_id
  ), moved as (
    update relays r set
      latest_check = s.id, checked_at = g.checked_at, online = g.online, alias = coalesce(g.alias, r.alias),
      last_online_at = case when g.online then g.checked_at else r.last_online_at end,
      offline_since = case when g.online then null when not g.online then coalesce(r.offline_since, g.checked_at)
        else r.offline_since end,
      next_check_at = g.next_check_at, claimed_until = 0
    from given g join stored s using (relay_id) where r.id = g.relay_id
    returning r.url, r.online, r.checked_at
  )
  select url from moved,
    pg_notify('relay_checked', json_build_object('url', url, 'online', online, 'checkedAt', checked_at)::text);
end $function$;

CREATE FUNCTION is_long_list(address bytea, tags jsonb)
 RETURNS boolean
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
RETURN ((address IS NOT NULL) AND (jsonb_array_length(tags) > 16));

-- Keeps archived events for their owner, and returns those for which the share has no room. Events from `first_new` on
-- were just stored for that owner. Others cost a customer nothing for up to a day, so what is held can always be delivered.
CREATE FUNCTION keep_events(seqs bigint[], first_new bigint, owner archive_owner, at bigint)
 RETURNS bigint[]
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET jit TO 'off'
AS $function$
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
end $function$;

CREATE FUNCTION list_bytes(tags bigint[])
 RETURNS integer
 LANGUAGE sql
 STABLE PARALLEL SAFE
RETURN (3 * pg_column_size(tags));

CREATE FUNCTION lock_archive()
 RETURNS void
 LANGUAGE sql
AS $function$ select pg_advisory_xact_lock('events'::regclass::oid::integer, 0) $function$;

-- Makes restricted events public. Each arrives anew, with a later seq, so that whoever follows the archive by a cursor
-- meets it. The caller holds the turn. Every table that is keyed by seq has to be named here, or in index_events.
CREATE FUNCTION make_public(seqs bigint[])
 RETURNS integer
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET enable_hashjoin TO 'off'
 SET enable_mergejoin TO 'off'
 SET jit TO 'off'
AS $function$
declare
  olds bigint[];
  news bigint[];
  ids bytea[];
begin
  select array_agg(seq order by seq), array_agg(id order by seq) into olds, ids from events where seq = any (seqs) and readers is not null;
  if olds is null then
    return 0;
  end if;
  perform unindex_events(olds);
  update events set seq = default, readers = null where seq = any (olds);
  news := array(select (select seq from events where id = e.id) from unnest(ids) with ordinality e (id, place) order by place);
  update sightings set seq = new from unnest(olds, news) moved (old, new) where seq = old;
  update kept_events set seq = new from unnest(olds, news) moved (old, new) where seq = old;
  update job_leftovers set seq = new from unnest(olds, news) moved (old, new) where seq = old;
  perform index_events(min(seq), max(seq)), pg_notify('relaysonde_archived', min(seq) || ' ' || max(seq)) from unnest(news) seq;
  return cardinality(olds);
end $function$;

-- The caller holds the turn. A request that is no later than the known one changes nothing, unless that one is held.
CREATE FUNCTION mark_vanished(key bytea, dated bigint, new_state text, at bigint)
 RETURNS void
 LANGUAGE sql
AS $function$
  insert into erasures as old (type, target, until, state, made_at) values ('vanish', key, dated, new_state, at)
  on conflict (target, type) do update
  set until = excluded.until, made_at = excluded.made_at, mark = excluded.mark,
    state = case old.state when 'due' then 'due' else excluded.state end
  where old.until < excluded.until or old.until = excluded.until and old.state = 'held' and excluded.state = 'due';
  select pg_notify('relaysonde_erasures', '') where new_state = 'due';
$function$;

CREATE FUNCTION note_dropped_deletions()
 RETURNS trigger
 LANGUAGE plpgsql
AS $function$
begin
  insert into dropped_deletions
  select mark, created_at, target, pubkey from removed where mark > (select min(mark) from datasets) on conflict do nothing;
  return null;
end $function$;

-- Notes that a relay holds events which one rule keeps out of the archive.
CREATE FUNCTION note_kept_out(relay integer, rule_type text, rule_target bytea, ids bytea[], times bigint[], compared_since bigint, at_ms bigint)
 RETURNS void
 LANGUAGE sql
AS $function$
  insert into passed_over (created_at, last_seen_ms, relay_id, id)
  select created_at, at_ms, relay, id from unnest(ids, times) e (id, created_at) where created_at >= compared_since
  on conflict (relay_id, created_at, id) do update set last_seen_ms = excluded.last_seen_ms;
  insert into kept_out as old (relay_id, type, target, seconds)
  select relay, rule_type, rule_target, condense(range_agg(int8range(created_at, created_at, '[]')))
  from unnest(times) created_at having rule_type <> 'vanish'
  on conflict (target, type, relay_id) do update set seconds = condense(old.seconds + excluded.seconds)
  where not old.seconds @> excluded.seconds;
$function$;

CREATE FUNCTION note_late_sightings()
 RETURNS trigger
 LANGUAGE plpgsql
AS $function$
begin
  insert into late_sightings (seq, seen_at, relay_id)
  select seq, seen_at, relay_id from added where seq <= (select max(reach) from datasets);
  return null;
end $function$;

-- A trigger, so that it holds for whatever removes events: rolling, erasing, or the operator's own SQL.
CREATE FUNCTION note_search_removals()
 RETURNS trigger
 LANGUAGE plpgsql
AS $function$
begin
  insert into search_removals select seq from removed where kind = any ((select kinds from search_state)::integer[])
  on conflict do nothing;
  return null;
end $function$;

-- Records, or renews, that a relay holds archived events, and returns the room that this takes.
CREATE FUNCTION note_sightings(seqs bigint[], times bigint[], first_new bigint, relay integer, owner archive_owner, at_ms bigint)
 RETURNS bigint
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET jit TO 'off'
AS $function$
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
end $function$;

-- The next events of one lane that are due, other than `skipped`. One that was put off holds back the rest of its job.
CREATE FUNCTION outbox_due(url text, background boolean, due_at bigint, skipped text[], most integer)
 RETURNS TABLE(id text, address text, trusted boolean, attempts integer, "json" text)
 LANGUAGE plpgsql
 STABLE
 SET enable_seqscan TO 'off'
 SET enable_sort TO 'off'
 SET plan_cache_mode TO 'force_generic_plan'
 SET jit TO 'off'
AS $function$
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
end $function$;

-- Removes rows, or puts them off until their `retryAt`. To wait for a row that a transaction is replacing could
-- deadlock with it, so such rows are passed over, and their ids returned. The commit is not flushed: to lose it only
-- sends an event again.
CREATE FUNCTION outbox_settle(url text, settlements jsonb)
 RETURNS SETOF text
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET plan_cache_mode TO 'force_generic_plan'
 SET jit TO 'off'
AS $function$
declare
  given record;
  place tid;
begin
  perform set_config('synchronous_commit', 'off', true);
  for given in
    select decode(id, 'hex') as id, decode(address, 'hex') as address, "retryAt" as retry_at
    from jsonb_to_recordset(settlements) as t (id text, address text, "retryAt" bigint)
  loop
    -- `is true` leaves only the primary key to choose.
    select ctid into place from outbox
    where address = given.address and (relay_url = url and event_id = given.id) is true for update skip locked;
    if not found then
      return query select encode(event_id, 'hex') from outbox
      where address = given.address and (relay_url = url and event_id = given.id) is true;
    elsif given.retry_at is null then
      delete from outbox where ctid = place;
    else
      update outbox set attempts = attempts + 1, retry_at = given.retry_at where ctid = place;
    end if;
  end loop;
end $function$;

CREATE FUNCTION own_event_texts(ids text[])
 RETURNS TABLE(id text, "json" text)
 LANGUAGE plpgsql
 STABLE
 SET enable_seqscan TO 'off'
 SET plan_cache_mode TO 'force_generic_plan'
 SET jit TO 'off'
AS $function$
begin
  return query select encode(e.id, 'hex'), e.json from own_events e
  where e.id = any (array(select decode(hex, 'hex') from unnest(ids) hex));
end $function$;

-- As before, with the customer. Answers now have the priority -2 for a regular, -1 for a returning customer, and 0.
CREATE FUNCTION publish_events(publications jsonb, queued bigint)
 RETURNS void
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET plan_cache_mode TO 'force_generic_plan'
 SET jit TO 'off'
AS $function$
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
end $function$;

-- Removes events with all that refers to them, and returns the room that this frees. The caller holds the turn.
-- In the same transaction their seconds leave the coverage of each relay that has them: `exactly` those, or else all from
-- the earliest to the latest, and from `since` if that is given. With `unwanted`, the loop does not fetch those again.
CREATE FUNCTION remove_events(seqs bigint[], exactly boolean, since bigint, is_unwanted boolean, at_ms bigint)
 RETURNS bigint
 LANGUAGE plpgsql
 SET enable_seqscan TO 'off'
 SET enable_hashjoin TO 'off'
 SET enable_mergejoin TO 'off'
 SET jit TO 'off'
AS $function$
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
end $function$;

-- Has a relay's seconds read again, since events that were kept out of them are now wanted. The caller holds the turn.
CREATE FUNCTION reopen_seconds(relay integer, seconds int8multirange, at_ms bigint)
 RETURNS void
 LANGUAGE sql
AS $function$
  -- As in remove_events: a sync that is under way must not call them whole.
  select from archive_relays where id = relay for update;
  update archive_relays set dropped = condense(dropped + seconds), dropped_at_ms = at_ms where id = relay;
  update sync_coverage set covered = covered - seconds where relay_id = relay and covered && seconds;
  delete from passed_over where relay_id = relay and created_at <@ seconds;
  delete from backup_readings;
$function$;

-- What the migration runner shows while a long upgrade runs. Other sessions see this setting before the commit.
CREATE FUNCTION report_progress(doing text)
 RETURNS void
 LANGUAGE sql
AS $function$ select set_config('application_name', 'relaysonde: ' || doing, true) $function$;

-- The room that a customer has left.
CREATE FUNCTION room_left(owner archive_owner)
 RETURNS bigint
 LANGUAGE sql
 STABLE
RETURN ((owner).share - COALESCE((SELECT archive_customers.bytes FROM archive_customers WHERE (archive_customers.pubkey = (room_left.owner).customer)), (0)::bigint));

CREATE FUNCTION sighting_bytes()
 RETURNS integer
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
RETURN 140;

-- A sketch stands for a set: the 1,024 least hashes of its members, each of 31 bits, in order.
CREATE FUNCTION sketch_of(hashes integer[])
 RETURNS integer[]
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
RETURN ARRAY(SELECT DISTINCT hash.hash FROM unnest(sketch_of.hashes) hash(hash) ORDER BY hash.hash LIMIT 1024);

-- The size of the set: exact below 1,024, and beyond that with a standard error of 3%.
CREATE FUNCTION sketch_size(sketch integer[])
 RETURNS bigint
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
RETURN COALESCE(((((1023)::double precision * ((2)::double precision ^ (31)::double precision)) / ((sketch)[1024])::double precision))::bigint, (cardinality(sketch))::bigint, (0)::bigint);

CREATE FUNCTION split_ids(packed bytea)
 RETURNS SETOF bytea
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
AS $function$
  select substring(packed from start for 32) from generate_series(1, length(packed), 32) start
$function$;

CREATE FUNCTION tag_bytes()
 RETURNS integer
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
RETURN 120;

-- A hash, so that a value of any length fits in an index. Two tags can share one: check the event's own tags too.
CREATE FUNCTION tag_key(name text, value text)
 RETURNS bigint
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
RETURN hashtextextended((name || value), (0)::bigint);

CREATE FUNCTION tag_keys(tags jsonb)
 RETURNS SETOF bigint
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
AS $function$
  select tag_key(tag ->> 0, tag ->> 1) from jsonb_array_elements(tags) tag
  where octet_length(tag ->> 0) = 1 and tag ->> 1 is not null
$function$;

-- The keys that an event's `p` tags name.
CREATE FUNCTION tagged_keys(tags jsonb)
 RETURNS SETOF bytea
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
AS $function$
  select decode(tag ->> 1, 'hex') from jsonb_array_elements(tags) tag
  where tag ->> 0 = 'p' and length(tag ->> 1) = 64 and tag ->> 1 !~ '[^0-9a-f]'
$function$;

-- Takes events' tags out of the indexes, and returns the room that this frees.
CREATE FUNCTION unindex_events(seqs bigint[])
 RETURNS bigint
 LANGUAGE sql
 SET enable_seqscan TO 'off'
 SET enable_hashjoin TO 'off'
 SET enable_mergejoin TO 'off'
 SET jit TO 'off'
AS $function$
  with untagged as (
    delete from tag_index t using (
      select seq, kind, created_at, tag from events, tag_keys(tags) tag
      where seq = any (seqs) and not replaced and not is_long_list(address, tags) offset 0
    ) e where (t.tag, t.kind, t.created_at, t.seq) = (e.tag, e.kind, e.created_at, e.seq) returning 1
  ), unlisted as (
    delete from list_index where seq = any (seqs) returning list_bytes(tags) as bytes
  )
  select (select count(*) from untagged) * tag_bytes() + (select coalesce(sum(bytes), 0) from unlisted)
$function$;

-- What stands for the URL of a relay that only encrypted jobs have named.
CREATE FUNCTION veiled_url(url text)
 RETURNS text
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
RETURN ('private:'::text || encode(sha256(convert_to(url, 'UTF8'::name)), 'hex'::text));
