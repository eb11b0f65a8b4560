-- How far a backup has read a person's events on a relay without NIP-77, so that the next one asks only for newer ones.
create table backup_readings (
  key bytea primary key, -- SHA-256 of the author and the URL, which an encrypted job must not leave in clear
  began_at bigint not null, -- of the last reading from the very beginning
  whole_until bigint not null,
  sightings integer not null -- up to whole_until. If there are fewer now, the archive has dropped some.
);
create index backup_readings_by_age on backup_readings (began_at);

-- What a `restore`, or a `sync-range` with `to`, has chosen to offer. It goes when the job has its answer.
create table restores (
  job bytea primary key references jobs on delete cascade,
  author bytea not null,
  ids bytea not null -- end to end, in the order of offering
);
-- Ids do not compress, and a part of an uncompressed value is read without the rest.
alter table restores alter ids set storage external;

create table restore_relays (
  job bytea not null references restores on delete cascade,
  url text not null,
  place smallint not null, -- among the job's relays
  host text not null, -- one restore at a time writes to it
  tally jsonb not null, -- the first accepted + duplicate + refused + unsent of the ids are dealt with
  due_ms bigint, -- the longest due goes next; null when it is done
  primary key (job, url)
);
create index restore_relays_due on restore_relays (host, due_ms) where due_ms is not null;
