-- Small values that a service keeps between runs, such as cursors and the consensus policy.
create table service_state (
  service text not null,
  key text not null,
  value jsonb not null,
  updated_at bigint not null default extract(epoch from now()),
  primary key (service, key)
);

-- The running processes. A row that stops being renewed is removed by the others.
create table processes (
  id uuid primary key,
  machine text not null,
  pid integer not null,
  birth text not null,
  seen_at bigint not null default extract(epoch from now())
);

-- Work that one process at a time may do. It is free again as soon as its process is found dead.
create table leases (
  name text primary key,
  process uuid not null references processes on delete cascade,
  token uuid not null
);
