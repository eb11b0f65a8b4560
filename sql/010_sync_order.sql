-- What the loop needs to do its work in order: live, recent, late, old.
alter table archive_relays
  add late jsonb not null default '{}', -- how far its look-back has been compared, and what that may cost
  add backfill_at bigint, -- the newest second that is not covered; 0 if only unconfirmed ones are left, null if none
  add backfill_after bigint not null default 0, -- the end of its last turn at that, or of its rest
  add novelty double precision not null default 0, -- recent events that it was the first to bring, fading by half in
  add novelty_at bigint not null default 0; -- six hours from this time

-- Bytes that syncs moved on each day (UTC), counted while synchronizer.max_daily_download is set.
create table sync_traffic (
  day bigint primary key,
  bytes bigint not null
);
