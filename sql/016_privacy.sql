-- Who may have an event, and what is erased and kept out. Nothing is removed here.

-- Null if strangers were offered the event. Otherwise only the bot's key could read it, or an encrypted job fetched it
-- from a relay that is not listed; these are the customers of such jobs, who may have it besides its parties.
alter table events add readers bytea[];
select report_progress('indexing audiences');
create index events_restricted on events (seq) where readers is not null;

-- NIP-70: a repost must not carry a protected event to where its author would not. It is as protected as that event.
create function embeds_protected(content text) returns boolean
language plpgsql as $$
begin
  return replace(content, '\u0000', '\ufffd')::jsonb @> '{"tags": [["-"]]}'
    and exists (select from jsonb_array_elements(replace(content, '\u0000', '\ufffd')::jsonb -> 'tags') tag where tag ->> 0 = '-');
exception when others then
  return false; -- It is not JSON, and so no event.
end $$;
select report_progress('reading reposts');
update events set protected = true
where kind in (6, 16, 4550) and not protected and case when content ~ '\[\s*"-"' then embeds_protected(content) end;
drop function embeds_protected;

-- What stands for the URL of a relay that only encrypted jobs have named.
create function veiled_url(url text) returns text
language sql immutable parallel safe
return 'private:' || encode(sha256(convert_to(url, 'UTF8')), 'hex');
update archive_relays set url = veiled_url(url) where private;

create function archive_relay_id(wanted text) returns integer
language sql stable parallel safe
return (select id from archive_relays where url in (wanted, veiled_url(wanted)) order by id limit 1);

-- It has restricted events about which it gave a stranger no answer, and is to be asked again.
alter table archive_relays add doubted boolean not null default false;

-- Its URL must not be shown although the loop reads it: see nostr.unlisted_relays and network.deny_hosts. It is `private`.
alter table archive_relays add unlisted boolean not null default false;

-- The events up to here have no audience yet. That takes the config and the relays' answers, and is settled at the start.
insert into service_state (service, key, value)
select 'privacy', 'unsettled', to_jsonb(max(seq)) from sightings having count(*) > 0;

-- Numbers bans, requests to vanish and deletions. They are drawn under lock_archive(), and so in the order of commits.
create sequence marks;

-- Null for a deletion that an earlier version stored.
alter table event_deletions add mark bigint;
create index event_deletions_mark on event_deletions (mark) where mark is not null;

-- What is erased, and never stored again: an event, a person or a kind that the operator has banned, or a key whose
-- owner has asked to vanish (NIP-62). A banned kind is only kept out.
create table erasures (
  mark bigint not null unique default nextval('marks'),
  made_at bigint not null,
  until bigint, -- for `vanish`: the date of the newest request. Later events are not touched
  erased bigint not null default 0, -- events so far
  type text not null check (type in ('event', 'person', 'kind', 'vanish')),
  -- What is `due` or `held` is hidden meanwhile. `held` is a request that was stored before requests were acted on.
  state text not null check (state in ('due', 'held', 'done')),
  target bytea not null, -- an id, a key, or int4send(kind)
  reason text,
  primary key (target, type)
);
create index erasures_open on erasures (mark) where state <> 'done';

-- Covered seconds in which a relay has events that a ban or `storage.exclude` keeps out. They are read again if it ends.
create table kept_out (
  relay_id integer not null references archive_relays on delete cascade,
  type text not null, -- as in erasures
  target bytea not null,
  seconds int8multirange not null,
  primary key (target, type, relay_id)
);

-- Sightings of such events, for as long as the loop compares their seconds, so that it does not fetch them each time.
create table passed_over (
  created_at bigint not null,
  last_seen_ms bigint not null,
  relay_id integer not null,
  id bytea not null,
  primary key (relay_id, created_at, id)
);

-- What the writer's config says.
create type archive_terms as (
  excluded_kinds integer[],
  excluded_authors bytea[],
  own_host text, -- of http.public_url
  compared_since bigint -- the loop does not come back to earlier seconds
);

create function asks_to_vanish(tags jsonb, own_host text) returns boolean
language sql immutable parallel safe
return exists (
  select from jsonb_array_elements(tags) tag
  where tag ->> 0 = 'relay' and (tag ->> 1 = 'ALL_RELAYS' or lower(split_part(tag ->> 1, '/', 3)) = own_host));

-- The caller holds the turn. A request that is no later than the known one changes nothing, unless that one is held.
create function mark_vanished(key bytea, dated bigint, new_state text, at bigint) returns void
language sql as $$
  insert into erasures as old (type, target, until, state, made_at) values ('vanish', key, dated, new_state, at)
  on conflict (target, type) do update
  set until = excluded.until, made_at = excluded.made_at, mark = excluded.mark,
    state = case old.state when 'due' then 'due' else excluded.state end
  where old.until < excluded.until or old.until = excluded.until and old.state = 'held' and excluded.state = 'due';
  select pg_notify('relaysonde_erasures', '') where new_state = 'due';
$$;

select count(mark_vanished(pubkey, dated, 'held', extract(epoch from now())::bigint)) from (
  select pubkey, max(created_at) as dated from events where kind = 62 and asks_to_vanish(tags, null) group by 1
) requests;

-- The keys that an event's `p` tags name.
create function tagged_keys(tags jsonb) returns setof bytea
language sql immutable parallel safe as $$
  select decode(tag ->> 1, 'hex') from jsonb_array_elements(tags) tag
  where tag ->> 0 = 'p' and length(tag ->> 1) = 64 and tag ->> 1 !~ '[^0-9a-f]'
$$;

-- Notes that a relay holds events which one rule keeps out of the archive.
create function note_kept_out(
  relay integer, rule_type text, rule_target bytea, ids bytea[], times bigint[], compared_since bigint, at_ms bigint
) returns void
language sql as $$
  insert into passed_over (created_at, last_seen_ms, relay_id, id)
  select created_at, at_ms, relay, id from unnest(ids, times) e (id, created_at) where created_at >= compared_since
  on conflict (relay_id, created_at, id) do update set last_seen_ms = excluded.last_seen_ms;
  insert into kept_out as old (relay_id, type, target, seconds)
  select relay, rule_type, rule_target, condense(range_agg(int8range(created_at, created_at, '[]')))
  from unnest(times) created_at having rule_type <> 'vanish'
  on conflict (target, type, relay_id) do update set seconds = condense(old.seconds + excluded.seconds)
  where not old.seconds @> excluded.seconds;
$$;

-- Has a relay's seconds read again, since events that were kept out of them are now wanted. The caller holds the turn.
create function reopen_seconds(relay integer, seconds int8multirange, at_ms bigint) returns void
language sql as $$
  -- As in remove_events: a sync that is under way must not call them whole.
  select from archive_relays where id = relay for update;
  update archive_relays set dropped = condense(dropped + seconds), dropped_at_ms = at_ms where id = relay;
  update sync_coverage set covered = covered - seconds where relay_id = relay and covered && seconds;
  delete from passed_over where relay_id = relay and created_at <@ seconds;
  delete from backup_readings;
$$;

-- The places, from 1, of the events that may not be stored, among those that are not `known`. It notes that the relay
-- has them. An excluded author's requests to delete or vanish are let in while there is anything for them to act on.
create function bar_events(
  ids bytea, pubkeys bytea, all_tags jsonb, created_ats bigint[], kinds integer[], known bigint[],
  relay integer, terms archive_terms, at_ms bigint
) returns integer[]
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  barred integer[] := '{}';
  hit record;
begin
  if cardinality(terms.excluded_kinds) + cardinality(terms.excluded_authors) = 0 and not exists (select from erasures) then
    return barred;
  end if;
  for hit in
    select rule.type, rule.target, array_agg(e.place::integer) as places, array_agg(e.id) as ids, array_agg(e.created_at) as times
    from (
      select place, created_at, kind, substring(ids from place::integer * 32 - 31 for 32) as id,
        substring(pubkeys from place::integer * 32 - 31 for 32) as pubkey
      from unnest(known, created_ats, kinds) with ordinality e (seq, created_at, kind, place) where seq is null offset 0
    ) e, lateral (
      select type, target from erasures where target = any (array[e.id, e.pubkey, int4send(e.kind)]) and case type
        when 'vanish' then target = e.pubkey and e.created_at <= until and e.kind <> 62
        when 'person' then target = e.pubkey
        when 'event' then target = e.id
        else true end
      union all
      select type, target from tagged_keys(all_tags -> (e.place::integer - 1)) recipient, erasures
      where e.kind = 1059 and target = recipient and type = 'vanish' and e.created_at <= until
      union all
      select 'kind', int4send(e.kind) where e.kind = any (terms.excluded_kinds)
      union all
      select 'person', e.pubkey where e.pubkey = any (terms.excluded_authors)
        and not (e.kind in (5, 62) and exists (select from events where pubkey = e.pubkey))
      limit 1
    ) rule group by 1, 2
  loop
    barred := barred || hit.places;
    if relay is not null then
      perform note_kept_out(relay, hit.type, hit.target, hit.ids, hit.times, terms.compared_since, at_ms);
    end if;
  end loop;
  return barred;
end $$;

-- Makes restricted events public. Each arrives anew, with a later seq, so that whoever follows the archive by a cursor
-- meets it. The caller holds the turn. Every table that is keyed by seq has to be named here, or in index_events.
create function make_public(seqs bigint[]) returns integer
language plpgsql set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set jit = off as $$
declare
  olds bigint[];
  news bigint[];
  ids bytea[];
begin
  select array_agg(seq order by seq), array_agg(id order by seq) into olds, ids from events where seq = any (seqs) and readers is not null;
  if olds is null then
    return 0;
  end if;
  perform unindex_events(olds);
  update events set seq = default, readers = null where seq = any (olds);
  news := array(select (select seq from events where id = e.id) from unnest(ids) with ordinality e (id, place) order by place);
  update sightings set seq = new from unnest(olds, news) moved (old, new) where seq = old;
  update kept_events set seq = new from unnest(olds, news) moved (old, new) where seq = old;
  update job_leftovers set seq = new from unnest(olds, news) moved (old, new) where seq = old;
  perform index_events(min(seq), max(seq)), pg_notify('relaysonde_archived', min(seq) || ' ' || max(seq)) from unnest(news) seq;
  return cardinality(olds);
end $$;

-- A restricted event does not count as held: only a source that sends it whole, and not just its id, widens its audience.
create or replace function held_events(packed bytea)
returns table (id bytea, sig bytea, created_at bigint, kind integer, pubkey bytea)
language sql stable set enable_seqscan = off as $$
  select id, sig, created_at, kind, pubkey from events where id = any (array(select split_ids(packed))) and readers is null
$$;

drop function insert_event;

-- Stores distinct verified events. Ids, keys, signatures and contents are given end to end, and all tags as one JSON
-- array, since PostgreSQL is slow to parse arrays of long values. `superseded` marks those replaced within the batch, and
-- `relay` is null for an import. `restricted` marks those that strangers were not offered, and may be null for none;
-- `reader` is the customer who fetched them. Returns how many were new, and the places, from 1, of those that the owner
-- has no room for and of those that are kept out.
create function insert_event(
  ids bytea, pubkeys bytea, sigs bytea, all_tags jsonb, contents text, content_starts integer[], created_ats bigint[],
  kinds integer[], exacts text[], addresses bytea[], expirations bigint[], protections boolean[], sizes integer[],
  superseded boolean[], restricted boolean[], reader bytea, relay integer, owner archive_owner, terms archive_terms,
  at_ms bigint, out stored integer, out refused integer[], out barred integer[]
)
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  content_bytes constant bytea := convert_to(contents, 'UTF8');
  room bigint;
  known bigint[]; -- for each event its seq, if the archive has it
  seqs bigint[];
  times bigint[];
  first_seq bigint;
  last_seq bigint;
  outdated bigint[];
  unkept bigint[];
  added bigint := 0;
begin
  perform lock_archive();
  room := room_left(owner);
  loop
    known := array(
      select (select seq from events where id = substring(ids from place * 32 - 31 for 32))
      from generate_series(1, cardinality(kinds)) place);
    -- What is made public gets another seq.
    exit when 0 = make_public(array(
      select seq from unnest(known, restricted) e (seq, is_restricted) where seq is not null and is_restricted is not true));
  end loop;
  if reader is not null then
    -- The latest 20, so that many keys cannot make a row grow.
    update events set readers = reader || readers[:19] where seq = any (known) and reader <> all (readers) and readers is not null;
  end if;
  barred := bar_events(ids, pubkeys, all_tags, created_ats, kinds, known, relay, terms, at_ms);
  refused := array(
    select place::integer from (
      select place, sum(size + 800) over (order by place) as total
      from unnest(known, sizes) with ordinality e (seq, size, place)
      where seq is null and room is not null and place <> all (barred)
    ) e where total > room);

  with fresh as (
    insert into events (
      id, pubkey, sig, created_at, kind, tags, content, exact, address, expires_at, protected, size, kept, readers, replaced)
    select substring(ids from place * 32 - 31 for 32), substring(pubkeys from place * 32 - 31 for 32),
      substring(sigs from place * 64 - 63 for 64), created_at, kind, all_tags -> (place - 1),
      convert_from(substring(content_bytes from content_starts[place] for content_starts[place + 1] - content_starts[place]), 'UTF8'),
      exact, address, expires_at, protected, size, owner.is_operator,
      case when is_restricted then array_remove(array[reader], null) end,
      is_superseded or address is not null and exists (
        select from events newer where newer.address = e.address and newer.created_at >= e.created_at
          and (newer.created_at > e.created_at or newer.id < substring(ids from place * 32 - 31 for 32)) offset 0)
    from rows from (
      generate_series(1, cardinality(kinds)), unnest(known), unnest(created_ats), unnest(kinds), unnest(exacts),
      unnest(addresses), unnest(expirations), unnest(protections), unnest(sizes), unnest(superseded), unnest(restricted)
    ) e (place, seq, created_at, kind, exact, address, expires_at, protected, size, is_superseded, is_restricted)
    where seq is null and place < coalesce(refused[1], 2147483647) and place <> all (barred)
    returning seq, created_at, case when not replaced then address end as address
  )
  select count(*), min(seq), max(seq), array_agg(seq), array_agg(created_at), array(
    -- Only the newest version that was here before can be without the mark.
    select before.seq from fresh, lateral (
      select seq, replaced from events where address = fresh.address order by created_at desc, id limit 1
    ) before where fresh.address is not null and not before.replaced)
  into stored, first_seq, last_seq, seqs, times, outdated from fresh;

  if stored > 0 then
    added := index_events(first_seq, last_seq);
    if cardinality(outdated) > 0 then
      added := added - unindex_events(outdated);
      update events set replaced = true where seq = any (outdated);
    end if;
    insert into event_deletions as old (target, pubkey, created_at, mark)
    select target, pubkey, max(created_at), nextval('marks')
    from (select * from events where seq between first_seq and last_seq offset 0) e, deletion_targets(tags)
    where kind = 5 group by 1, 2
    on conflict (target, pubkey) do update set created_at = excluded.created_at, mark = excluded.mark
    where old.created_at < excluded.created_at;
    if 62 = any (kinds) then
      perform mark_vanished(pubkey, created_at, 'due', at_ms / 1000)
      from (select * from events where seq between first_seq and last_seq offset 0) e
      where kind = 62 and asks_to_vanish(tags, terms.own_host);
    end if;
    insert into archive_growth as old (hour, added) values (at_ms / 3600000 * 3600, stored)
    on conflict (hour) do update set added = old.added + excluded.added;
    perform pg_notify('relaysonde_archived', first_seq || ' ' || last_seq);
  end if;

  first_seq := coalesce(first_seq, 9223372036854775807);
  select seqs || array_agg(seq), times || array_agg(created_at) into seqs, times
  from unnest(known, created_ats) e (seq, created_at) where seq is not null;
  if relay is not null then
    added := added + note_sightings(seqs, times, first_seq, relay, owner, at_ms);
  end if;
  unkept := keep_events(seqs, first_seq, owner, at_ms / 1000);
  refused := refused
    || array(select place::integer from unnest(known) with ordinality e (seq, place) where seq in (select unnest(unkept)));
  update archive_state set bytes = bytes + added where added <> 0;
end $$;

-- Erases up to `most` of the events that a mark is about, and returns how many. With fewer, the mark is done.
-- Their seconds stay covered, since what is kept out is not missing.
create function erase_events(wanted bigint, most integer, compared_since bigint, at_ms bigint) returns integer
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set enable_hashjoin = off set enable_mergejoin = off set jit = off as $$
declare
  rule erasures;
  seqs bigint[];
  deletions event_deletions[];
  seen record;
begin
  perform lock_archive();
  select * into rule from erasures where mark = wanted and state = 'due';
  if not found then
    return 0;
  elsif rule.type = 'event' then
    seqs := array(select seq from events where id = rule.target);
    -- What a banned deletion hid stays hidden.
    deletions := array(
      select d from events e, deletion_targets(e.tags) t, event_deletions d
      where e.id = rule.target and e.kind = 5 and (d.target, d.pubkey) = (t.target, e.pubkey));
  else
    seqs := array(
      select seq from (select seq, kind, created_at from events where pubkey = any (array[rule.target]) order by pubkey offset 0) e
      where rule.type = 'person' or created_at <= rule.until and kind <> 62 limit most);
  end if;
  if rule.type = 'vanish' and cardinality(seqs) < most then
    seqs := seqs || array(
      select seq from tag_index t
      where tag = tag_key('p', encode(rule.target, 'hex')) and kind = 1059 and created_at <= rule.until and exists (
        select from events e where e.seq = t.seq and e.pubkey <> rule.target and rule.target in (select tagged_keys(e.tags)) offset 0)
      limit most - cardinality(seqs));
  end if;

  for seen in
    with unseen as (delete from sightings where seq = any (seqs) returning seq, relay_id, created_at)
    select relay_id, array_agg((select id from events where seq = unseen.seq)) as ids, array_agg(created_at) as times
    from unseen group by 1 order by 1
  loop
    perform note_kept_out(seen.relay_id, rule.type, rule.target, seen.ids, seen.times, compared_since, at_ms);
    update archive_relays set events = events - cardinality(seen.ids) where id = seen.relay_id;
    update archive_state set bytes = bytes - cardinality(seen.ids) * sighting_bytes();
  end loop;
  perform remove_events(seqs, true, null, false, at_ms);
  insert into event_deletions select * from unnest(deletions) on conflict do nothing;
  update erasures set erased = erased + cardinality(seqs), state = case when cardinality(seqs) < most then 'done' else 'due' end
  where mark = wanted;
  return cardinality(seqs);
end $$;
