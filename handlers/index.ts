import { admin } from './admin.js'
import { auditRelay } from './audit-relay.js'
import { backup } from './backup.js'
import { checkRelay } from './check-relay.js'
import { findRelays } from './find-relays.js'
import { listMonitors } from './list-monitors.js'
import { locate } from './locate.js'
import { planRelays } from './plan-relays.js'
import { recover } from './recover.js'
import { relayReport } from './relay-report.js'
import { restore } from './restore.js'
import { searchNotes, searchPeople } from './search-jobs.js'
import { syncRange } from './sync-range.js'
import { watchRelay } from './watch-relay.js'

/** Every job that the bot offers. No other kind is ever read as one. */
export const jobs = [
  checkRelay,
  syncRange,
  listMonitors,
  findRelays,
  relayReport,
  locate,
  watchRelay,
  auditRelay,
  backup,
  restore,
  recover,
  planRelays,
  searchNotes,
  searchPeople,
  admin,
] as const
