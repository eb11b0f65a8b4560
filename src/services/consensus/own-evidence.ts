import type { Context } from '../../context.js'
import { readReport } from '../../nostr/monitor-dialects.js'
import { relayReport } from '../../nostr/nip66-build.js'
import type { Voter } from '../../store/consensus/monitors.js'
import type { OwnCheck } from '../../store/consensus/own-checks.js'
import { grantedStanding } from './standing.js'
import type { Evidence } from './votes.js'

/** This bot as a voter, before any event of its own has been heard. */
export function unheardSelf({ config, signer: { pubkey } }: Context): Voter {
  return {
    pubkey,
    own: true,
    frequency: config.monitor.interval,
    lastReport: 0,
    runSince: 0,
    checks: [],
    watched: 0,
    relayCount: 0,
    consistency: null,
    reliability: null,
    standing: grantedStanding(pubkey, pubkey, config.consensus.trusted_monitors) ?? 'established',
  }
}

/** The reports on a relay together with our latest check, which stands in where no report of ours tells of it. */
export function withOwnCheck(evidence: Evidence, ownCheck: OwnCheck, self: Voter): Evidence {
  const { checkedAt, online, offlineSince, unreported } = ownCheck
  if (online === false) {
    return { ...evidence, ownCheck, failedCheck: { voter: self, at: checkedAt, since: offlineSince ?? checkedAt } }
  }
  const read = unreported && readReport(relayReport(unreported, checkedAt), true)
  if (!read) return { ...evidence, ownCheck }
  // A relay that answered without opening is described, but a report with no `rtt-open` must not vote it offline.
  const voter = unreported.rtt.open === null ? { ...self, checks: ['nip11'] } : self
  const report = { ...read, pubkey: self.pubkey, createdAt: checkedAt, times: [checkedAt] }
  return { ...evidence, ownCheck, reports: [...evidence.reports.filter(({ voter }) => !voter.own), { voter, report }] }
}
