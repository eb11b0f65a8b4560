-- A job that came as a direct message has an unsigned `request`, which the bot made from the message and encrypted.
alter table jobs
  add column is_message boolean not null default false,
  -- Its sender has been told that it takes a while.
  add column is_acknowledged boolean not null default false;

-- What a watcher by direct message has been told, and what is held back. Null for a watch that only sends feedback.
alter table watches add column alerts jsonb;

-- People whom the bot writes to.
create table correspondents (
  pubkey bytea primary key,
  -- Their kind 10050 as last found. It is kept because the relay that holds it may be the one that an alert is about.
  inbox text[] not null default '{}',
  inbox_dated bigint not null default 0,
  sought_at bigint not null default 0,
  helped_at bigint not null default 0
);

-- The gift wraps and kind 4 events that held a command. They are offered again for longer than `jobs` may keep a row,
-- and to open one takes two calls of the signer. Other messages leave no row, so that a flood cannot fill the disk.
create table opened_messages (
  id bytea primary key,
  created_at bigint not null
);
