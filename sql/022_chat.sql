-- Where a talk with a person stands, and messages that no relay has taken yet.

alter table correspondents
  add column reads text[] not null default '{}', -- the read relays of their kind 10002, as last found
  add column talked_at bigint not null default 0, -- of the last reply that was no job's
  add column idle smallint not null default 0, -- such replies in a row
  add column quiet_until bigint not null default 0, -- what is written before this gets none
  add column question jsonb; -- the command that a "yes" stands for, encrypted

-- A row goes when a relay takes its message, or after 20 minutes. It has no foreign key, since it is written first.
create table letters (
  id bytea primary key, -- own_events.id
  written_at bigint not null,
  due_at bigint, -- when to try something else; null while there is nothing to try
  tries smallint not null default 0, -- wraps made for it before this one
  -- The throwaway key of a gift wrap, to date it anew or add proof of work. It opens the wrap, but not the seal in it.
  wrap_key bytea,
  spare text[] not null, -- other relays by which the reader may be reached
  refusals jsonb not null default '[]'
);
