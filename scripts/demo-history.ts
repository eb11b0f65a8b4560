// A made-up past for the demo, so that the status page has something to draw.
import { DAY, HOUR, now } from '../src/runtime/clock.js'
import { connect } from '../src/store/database.js'
import { makeKey } from '../test/support/events.js'
import { announcement, report } from '../test/support/monitors.js'

const COUNTRIES = ['DE', 'US', 'DE', 'JP']

/** The events of a second monitor, which knows countries. Addresses on this machine have none. */
export function otherMonitor(urls: string[]) {
  const key = makeKey('demo monitor')
  const placed = (n: number) => ({
    open: 40 + 15 * n,
    tags: [['l', COUNTRIES[n % COUNTRIES.length] as string, 'countryCode']],
  })
  return [announcement(key), ...urls.map((url, n) => report(key, url, placed(n)))]
}

/**
 * Gives each relay a week of hourly checks like its first, with an outage or two. The archive's events and the jobs are
 * real, and are only spread over that time.
 */
export async function inventHistory(databaseUrl: string): Promise<void> {
  const pool = connect(databaseUrl, 1)
  const hour = Math.floor(now() / HOUR) * HOUR
  const hours = (7 * DAY) / HOUR
  await pool.begin(async (sql) => {
    await sql`
      insert into relay_metadata (checked_at, relay_id, seconds, online, rtt_open, rtt_read, rtt_write, nip66_id)
      select ${hour} - ago * ${HOUR}, r.id, ${HOUR}, up, m.rtt_open * sway, m.rtt_read * sway,
        m.rtt_write * sway, m.nip66_id
      from relays r join relay_metadata m on m.id = r.latest_check, generate_series(1, ${hours}::integer) ago,
        lateral (select case when r.online then (ago + 37 * r.id) % 131 > r.id else ago > 60 end as up) state,
        lateral (select case when up then 1 + 0.15 * sin(ago / 3.8 + r.id) + 0.05 * sin(ago * 1.7) end as sway) trips`
    await sql`
      insert into relay_counts
      select checked_at, count(*), count(*) filter (where online), count(*) filter (where not online)
      from relay_metadata where checked_at < ${hour} and checked_at % ${HOUR} = 0 group by 1 on conflict do nothing`
    await sql`
      with moved as (
        insert into archive_growth (hour, added)
        select ${hour} - ago * ${HOUR}, floor(total * (1 + 0.6 * sin(ago / 3.8)) / ${hours + 10})
        from generate_series(1, ${hours}::integer) ago, (select sum(added) as total from archive_growth) held
        on conflict do nothing returning added
      )
      update archive_growth set added = added - (select sum(added) from moved)
      where hour = (select hour from archive_growth order by added desc limit 1)`
    await sql`
      update jobs set received_ms = received_ms - shift, finished_ms = finished_ms - shift
      from (select id, (row_number() over (order by received_ms desc) - 1) * ${HOUR * 1000} as shift from jobs) past
      where jobs.id = past.id`
  })
  await pool.end()
}
