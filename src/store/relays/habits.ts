import type { Config } from '../../config/schema.js'
import type { Dialer } from '../../net/dialer.js'
import { RelayClient } from '../../relay-client/client.js'
import { HabitBook, type HabitStore, type SeenHabits } from '../../relay-client/habits.js'
import { now } from '../../runtime/clock.js'
import type { Supervisor } from '../../runtime/supervisor.js'
import type { Database } from '../database.js'

function habitStore(db: Database): HabitStore {
  return {
    async load(since) {
      const rows = await db.sql<{ url: string; habits: SeenHabits }[]>`
        with expired as (delete from relay_habits where seen_at <= ${since})
        select url, habits from relay_habits where seen_at > ${since}`
      return new Map(rows.map(({ url, habits }) => [url, habits]))
    },
    async save(url, changes) {
      const json = JSON.stringify(changes, (_name, value) => value ?? null)
      await db.sql`
        insert into relay_habits (url, habits, seen_at) values (${url}, jsonb_strip_nulls(${json}::text::jsonb), ${now()})
        on conflict (url) do update
        set habits = jsonb_strip_nulls(relay_habits.habits || ${json}::text::jsonb), seen_at = excluded.seen_at`
    },
  }
}

/** A relay client that keeps what it learns in the database. */
export function rememberingClient(parts: {
  dialer: Dialer
  db: Database
  config: Config
  supervisor: Supervisor
}): RelayClient {
  const { dialer, db, config, supervisor } = parts
  const { nostr, synchronizer } = config
  const habits = new HabitBook(habitStore(db), (error) => supervisor.report('cluster', "sharing relays' habits", error))
  return new RelayClient(dialer, habits, [
    ...nostr.relays,
    ...nostr.nip66_relays,
    ...synchronizer.overrides.map(({ url }) => url),
  ])
}
