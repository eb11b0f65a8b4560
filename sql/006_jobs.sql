-- One row for each NIP-90 request that was taken. The key is what makes a second copy of a request do nothing.
create table jobs (
  id bytea primary key,
  customer bytea not null,
  name text not null,
  state text not null check (state in ('queued', 'unpaid', 'done', 'failed', 'cancelled')),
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
  answer text
);
create index jobs_by_arrival on jobs (received_ms);
create index jobs_by_customer on jobs (customer, received_ms);
create index jobs_open on jobs (customer) where finished_ms is null;

create table invoices (
  job bytea primary key references jobs on delete cascade,
  -- The payment-required event, which may be zapped in place of the request.
  feedback_id bytea not null unique,
  millisats bigint not null,
  payment_hash text not null,
  issued_at bigint not null,
  expires_at bigint not null,
  next_lookup_at bigint not null
);

-- Kept when their jobs are pruned, so that no payment ever buys a second one.
create table payments (
  payment_hash text primary key,
  job bytea not null unique,
  millisats bigint not null,
  method text not null check (method in ('invoice', 'zap')),
  paid_at bigint not null
);

create table watches (
  job bytea not null references jobs on delete cascade,
  url text not null,
  host text not null,
  until bigint not null,
  -- What the customer was last told, and when that was last found to hold.
  online boolean,
  checked_at bigint not null,
  primary key (job, url)
);
create index watches_by_url on watches (url);
