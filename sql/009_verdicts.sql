-- What our own checks add to a relay's state. As with the other columns, `state` holds the answer.
alter table relay_states
  add checked_at bigint,                       -- of our latest check when the state was decided
  add failing boolean not null default false,  -- that check found it offline, whatever the others say
  add readable boolean,
  add uptime double precision;

-- Each relay's latest audit.
create table relay_audits (
  relay_id integer primary key references relays on delete cascade,
  next_audit_at bigint not null,           -- moved on when an audit is claimed, so a process that dies costs only a delay
  refuted integer[] not null default '{}', -- NIPs that are left out of our reports and of the relay's state
  audit json                               -- null until the first one has ended
);

insert into undecided_relays select url from relay_states on conflict do nothing;
