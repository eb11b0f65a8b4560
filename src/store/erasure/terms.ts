import type postgres from 'postgres'
import type { Config } from '../../config/schema.js'
import { DAY, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'

/** What the config says about the events that may be stored. It goes with each write, since processes' configs differ. */
export interface Terms {
  exclude: { kinds: number[]; authors: string[] }
  /** A request to vanish counts if it names this host, or all relays. */
  ownHost: string | null
  /** The loop does not come back to earlier seconds. */
  comparedSince: number
}

export const NO_TERMS: Terms = { exclude: { kinds: [], authors: [] }, ownHost: null, comparedSince: 0 }

export function termsOf({ storage, http, synchronizer }: Config): Terms {
  const { use_relay_state: isIncremental, lookback_seconds: lookback } = synchronizer.time_range
  return {
    exclude: storage.exclude,
    ownHost: http.public_url && new URL(http.public_url).host,
    // The last comparison of a second comes somewhat after its look-back has ended.
    comparedSince: isIncremental ? now() - 2 * lookback - DAY : 0,
  }
}

/** The terms as an `archive_terms`. */
export function termsRow(sql: Sql, { exclude, ownHost, comparedSince }: Terms): postgres.Fragment {
  return sql`row(${`{${exclude.kinds}}`}::text::integer[], array(select split_ids(decode(${exclude.authors.join('')}, 'hex'))),
    ${ownHost}::text, ${comparedSince}::bigint)::archive_terms`
}
