-- A job names the door that it came in by. `request` is that door's own record of it, which no other code reads.
alter table jobs
  add column door text not null default 'nip90',
  -- The date that the customer's clock gave the request.
  add column asked_at bigint not null default 0;

-- The text is searched, and not parsed: PostgreSQL's JSON refuses the U+0000 that a request may hold. A quote inside a
-- JSON string is escaped, so only a field's name can match.
update jobs set asked_at = coalesce(substring(request from '"created_at":(\d{1,18})[,}]')::bigint, received_ms / 1000);

-- A direct message was stored in the shape of an encrypted NIP-90 request. Its content is all that the chat needs.
update jobs set door = 'chat', request = json_build_object(
  'cipher', case when strpos(request, '?iv=') > 0 then 'nip04' else 'nip44' end,
  'sealed', request::json ->> 'content'
) where is_message;

alter table jobs drop column is_message;
alter table jobs add column is_message boolean not null generated always as (door = 'chat') stored;
