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
