import type { Context } from '../../context.js'
import { now } from '../../runtime/clock.js'
import { DEFAULT_POLICY, type Policy } from '../../shapes/policy.js'
import { readState } from '../../store/cluster/service-state.js'
import { type Report, selectReports } from '../../store/consensus/monitor-reports.js'
import { selectVoters, type Voter } from '../../store/consensus/monitors.js'
import { selectOwnChecks } from '../../store/consensus/own-checks.js'
import { lockConsensus, replaceStates, takeUndecided } from '../../store/consensus/relay-states.js'
import type { Sql } from '../../store/database.js'
import { endBackOff } from '../../store/relays/check-schedule.js'
import { decide } from './decide.js'
import { unheardSelf, withOwnCheck } from './own-evidence.js'
import { type Evidence, isEstablished } from './votes.js'

/** Reports handled between two turns of the event loop: a few milliseconds of work, so that no job waits for it. */
export const SLICE = 1000

export async function readPolicy(sql: Sql): Promise<Policy> {
  return (await readState<Policy>(sql, 'consensus', 'policy')) ?? DEFAULT_POLICY
}

/** What is known of each of `urls`, leaving out those of which nothing is. */
export async function gatherEvidence(
  context: Context,
  sql: Sql,
  urls: string[],
  { voters, withUptime = false }: { voters: Map<string, Voter>; withUptime?: boolean },
): Promise<Evidence[]> {
  const { pubkey } = context.signer
  const [reports, ownChecks] = await Promise.all([
    selectReports(sql, urls),
    selectOwnChecks(sql, urls, { pubkey, now: now(), withUptime }),
  ])
  const byUrl = new Map<string, Evidence>()
  for (const report of reports) {
    const evidence = byUrl.get(report.url) ?? { url: report.url, reports: [] }
    const voter = voters.get(report.pubkey)
    if (voter) evidence.reports.push({ voter, report })
    byUrl.set(report.url, evidence)
  }
  const self = voters.get(pubkey) ?? unheardSelf(context)
  for (const check of ownChecks) {
    byUrl.set(check.url, withOwnCheck(byUrl.get(check.url) ?? { url: check.url, reports: [] }, check, self))
  }
  return [...byUrl.values()]
}

/** Whether our own check is enough to list a relay on which no report counts. */
function isListable({ url, ownCheck }: Evidence, { dialer }: Context): boolean {
  if (!ownCheck || ownCheck.alias || dialer.screen(url, ownCheck.online !== null)) return false
  // A path that opened and was not reported could not be told from an alias.
  return url.endsWith('/') || !ownCheck.online || ownCheck.cause !== null
}

/** Whether an established monitor has opened a relay since our last check found it offline. */
export function mayBeBack({ reports, failedCheck }: Evidence): boolean {
  const isLater = ({ createdAt, claims }: Report): boolean =>
    claims.rtt.open !== null && createdAt > (failedCheck?.at ?? Infinity)
  return reports.some((said) => isEstablished(said) && isLater(said.report))
}

/** Decides the undecided relays until none is left or `signal` aborts, and says how many. Any process may join in. */
export async function settle(context: Context, signal: AbortSignal): Promise<number> {
  const { config, db, signer } = context
  let decided = 0
  while (!signal.aborted) {
    const count = await db.sql.begin(async (sql) => {
      await lockConsensus(sql)
      const urls = await takeUndecided(sql, SLICE)
      if (urls.length === 0) return 0
      const [policy, voters] = await Promise.all([readPolicy(sql), selectVoters(sql, signer.pubkey)])
      const evidence = await gatherEvidence(context, sql, urls, { voters, withUptime: true })
      const at = now()
      const decisions = evidence.flatMap((relay) => {
        const decision = decide(relay, policy, at)
        const isReported = relay.reports.some(({ voter }) => !voter.own || !relay.ownCheck?.unreported)
        return (isReported && decision.state.monitors > 0) || isListable(relay, context) ? decision : []
      })
      await replaceStates(sql, urls, decisions)
      const back = evidence.filter(mayBeBack).map(({ url }) => url)
      await endBackOff(sql, back, Math.max(config.monitor.interval, config.monitor.selection.min_age_since_check))
      return urls.length
    })
    if (count === 0) break
    decided += count
  }
  return decided
}
