import type { Config } from '../../config/schema.js'
import { readReport } from '../../nostr/monitor-dialects.js'
import { relayReport } from '../../nostr/nip66-build.js'
import type { Check } from '../../shapes/check.js'
import type { Voter } from '../../store/consensus/monitors.js'
import { grantedStanding } from './standing.js'
import type { Evidence } from './votes.js'

/** Our own check as the only evidence, for a relay on which no report is held: it never opened, or was only just checked. */
export function ownEvidence(check: Check, pubkey: string, { consensus, monitor }: Config): Evidence {
  const { url, online, checkedAt } = check
  // A relay that answered without opening is described, but a report with no `rtt-open` must not vote it offline.
  const checks = check.rtt.open === null ? ['nip11'] : []
  const voter: Voter = {
    ...{ pubkey, own: true, frequency: monitor.interval, lastReport: checkedAt, runSince: checkedAt },
    ...{ checks, watched: 0, relayCount: 0, reliability: null },
    standing: grantedStanding(pubkey, pubkey, consensus.trusted_monitors) ?? 'established',
  }
  const read = online && readReport(relayReport(check, checkedAt), true)
  return {
    url,
    reports: read ? [{ voter, report: { ...read, pubkey, createdAt: checkedAt, times: [checkedAt] } }] : [],
    failedCheck: online === false ? { voter, at: checkedAt } : undefined,
  }
}
