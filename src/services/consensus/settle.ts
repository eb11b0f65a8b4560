import { now } from '../../runtime/clock.js'
import { DEFAULT_POLICY, type Policy } from '../../shapes/policy.js'
import { selectFailedChecks, selectReports } from '../../store/consensus/monitor-reports.js'
import { selectVoters, type Voter } from '../../store/consensus/monitors.js'
import { lockConsensus, replaceStates, takeUndecided } from '../../store/consensus/relay-states.js'
import type { Sql } from '../../store/database.js'
import { readState } from '../../store/housekeeping/service-state.js'
import type { Context } from '../context.js'
import { decide } from './decide.js'
import type { Evidence } from './votes.js'

/** Reports handled between two turns of the event loop: a few milliseconds of work, so that no job waits for it. */
export const SLICE = 1000

export async function readPolicy(sql: Sql): Promise<Policy> {
  return (await readState<Policy>(sql, 'consensus', 'policy')) ?? DEFAULT_POLICY
}

export async function gatherEvidence(sql: Sql, urls: string[], voters: Map<string, Voter>): Promise<Evidence[]> {
  const [reports, failed] = await Promise.all([selectReports(sql, urls), selectFailedChecks(sql, urls)])
  const own = [...voters.values()].find((voter) => voter.own)
  const byUrl = new Map<string, Evidence>()
  for (const report of reports) {
    const { url, pubkey } = report
    const at = failed.get(url)
    const evidence = byUrl.get(url) ?? { url, reports: [], failedCheck: own && at ? { voter: own, at } : undefined }
    const voter = voters.get(pubkey)
    if (voter) evidence.reports.push({ voter, report })
    byUrl.set(url, evidence)
  }
  return [...byUrl.values()]
}

/** Decides the undecided relays until none is left or `signal` aborts, and says how many. Any process may join in. */
export async function settle({ db, signer }: Context, signal: AbortSignal): Promise<number> {
  let decided = 0
  while (!signal.aborted) {
    const count = await db.sql.begin(async (sql) => {
      await lockConsensus(sql)
      const urls = await takeUndecided(sql, SLICE)
      if (urls.length === 0) return 0
      const [policy, voters] = await Promise.all([readPolicy(sql), selectVoters(sql, signer.pubkey)])
      const evidence = await gatherEvidence(sql, urls, voters)
      const at = now()
      await replaceStates(
        sql,
        urls,
        evidence.map((relay) => decide(relay, policy, at)),
      )
      return urls.length
    })
    if (count === 0) break
    decided += count
  }
  return decided
}
