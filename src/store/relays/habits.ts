import type { Config } from '../../config/schema.js'
import type { Dialer } from '../../net/dialer.js'
import { RelayClient } from '../../relay-client/client.js'
import { HabitBook, type HabitStore, type SeenHabits } from '../../relay-client/habits.js'
import { now } from '../../runtime/clock.js'
import type { Logger } from '../../runtime/log.js'
import type { Database } from '../database.js'

function habitStore(db: Database): HabitStore {
  return {
    async load(since) {
      const rows = await db.sql<{ url: string; habits: SeenHabits }[]>`
        with expired as (delete from relay_habits where seen_at <= ${since})
        select url, habits from relay_habits where seen_at > ${since}`
      return new Map(rows.map(({ url, habits }) => [url, habits]))
    },
    async save(url, habits) {
      await db.sql`
        insert into relay_habits (url, habits, seen_at) values (${url}, ${JSON.stringify(habits)}::text::jsonb, ${now()})
        on conflict (url) do update set habits = excluded.habits, seen_at = excluded.seen_at`
    },
  }
}

/** A relay client that keeps what it learns in the database. */
export function rememberingClient(
  dialer: Dialer,
  db: Database,
  { nostr, synchronizer }: Config,
  log: Logger,
): RelayClient {
  const habits = new HabitBook(habitStore(db), (err) =>
    log.debug({ err }, "relays' habits are kept only in memory for now"),
  )
  return new RelayClient(dialer, habits, [
    ...nostr.relays,
    ...nostr.nip66_relays,
    ...synchronizer.overrides.map(({ url }) => url),
  ])
}
