-- Until now one slow or failed answer could refute a NIP. Those verdicts count for nothing, and their relays are audited
-- first. The audits themselves stay, and are given out as outdated. Each relay is decided and checked again, so that its
-- state and our report have the NIPs back.
with doubted as (
  update relay_audits set refuted = '{}', next_audit_at = 0 where refuted <> '{}' returning relay_id
), due as (
  update relays set next_check_at = least(next_check_at, extract(epoch from now())::bigint)
  where id in (select relay_id from doubted) returning url
)
insert into undecided_relays select url from due on conflict do nothing;

-- For each relay, the latest unbroken time in which its new events reached us on an open subscription.
create table followed_relays (
  relay_id integer primary key, -- archive_relays.id
  since bigint not null,
  until bigint not null
);

alter table monitors
  add name text, -- from its profile, and so whatever it likes to be called
  add name_sought_at bigint not null default 0;
