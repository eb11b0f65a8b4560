-- A reading now names the events that the relay held, each by the first six bytes of its id, end to end. One that an
-- earlier version made names none, so its relay is read from the beginning.
alter table backup_readings
  drop sightings,
  add held bytea not null default '',
  add lost bytea not null default '', -- held once, and found missing since
  add dropped bytea not null default '', -- those of the lost that went while others stayed, as deleted ones do
  add is_compared boolean not null default false, -- by NIP-77
  add used_at bigint not null default 0;
update backup_readings set used_at = whole_until, began_at = 0;
drop index backup_readings_by_age;
create index backup_readings_by_use on backup_readings (used_at);

alter table restores add terms jsonb not null default '{}';
update restore_relays set tally = '{"verified": 0, "unverified": [], "withheld": {}}'::jsonb || tally;

-- People whom the bot goes on backing up. Each column from `is_reminded` on is what they were last told, or what was
-- last looked at, so that nothing is said twice.
create table standing_backups (
  pubkey bytea primary key,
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
  has_news boolean not null default false
);

create table standing_relays (
  pubkey bytea not null references standing_backups on delete cascade,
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
  primary key (url, pubkey)
);
create index standing_relays_by_person on standing_relays (pubkey);
