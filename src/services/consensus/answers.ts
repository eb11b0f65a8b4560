import type { Context } from '../../context.js'
import { DAY, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { withSignal } from '../../runtime/signals.js'
import type { MonitorList, MonitorQuery } from '../../shapes/monitor-list.js'
import { changedPolicy, type Policy } from '../../shapes/policy.js'
import type { Opinion, RelayList, RelayQuery, RelayReport, RelayState, ReportQuery } from '../../shapes/relay-state.js'
import { writeState } from '../../store/cluster/service-state.js'
import { monitorNames } from '../../store/consensus/monitor-names.js'
import { selectMonitors, selectVoters } from '../../store/consensus/monitors.js'
import { selectState, selectStates } from '../../store/consensus/relay-search.js'
import { lockConsensus, markAllUndecided } from '../../store/consensus/relay-states.js'
import { checkHistory } from '../../store/relays/checks.js'
import { rounded } from './ballot.js'
import { decide } from './decide.js'
import { historyPoints } from './history.js'
import { MeasuredFacts } from './measured-facts.js'
import { gatherEvidence, readPolicy, settle } from './settle.js'
import { type Evidence, freshFor } from './votes.js'

/** What is not decided by then stays marked, and the consensus service finishes it. */
const POLICY_WAIT_MS = 20_000

/** What a job and its REST route both call. All of it comes from Postgres, so no service has to be running. */
export class ConsensusAnswers {
  private readonly facts: MeasuredFacts

  constructor(private readonly context: Context) {
    this.facts = new MeasuredFacts(context)
  }

  listMonitors(query: MonitorQuery): Promise<MonitorList> {
    return selectMonitors(this.context.db.sql, query)
  }

  findRelays(query: RelayQuery): Promise<RelayList> {
    return selectStates(this.context.db.sql, query, now())
  }

  async relayReport({ url, days }: ReportQuery): Promise<RelayReport> {
    const { sql } = this.context.db
    const [state, { uptime, history }] = await Promise.all([
      selectState(sql, url, now()),
      checkHistory(sql, url, now() - days * DAY),
    ])
    return {
      relay: state ?? (await this.unlistedState(url)),
      uptime: uptime === null ? null : rounded(uptime),
      history: historyPoints(history),
      facts: await this.facts.of(url),
    }
  }

  /** What each monitor last said about a relay, newest first. */
  async opinions(url: string): Promise<Opinion[]> {
    const evidence = await this.evidence(url)
    const reports = evidence?.reports ?? []
    const names = await monitorNames(
      this.context.db.sql,
      reports.map(({ voter }) => voter.pubkey),
    )
    const opinions = reports.map(({ voter, report: { createdAt, claims } }) => ({
      pubkey: voter.pubkey,
      name: names.get(voter.pubkey) ?? null,
      standing: voter.standing,
      reportedAt: createdAt,
      fresh: now() <= createdAt + freshFor(voter) && voter !== evidence?.failedCheck?.voter,
      rtt: claims.rtt,
      software: claims.software,
      country: claims.country,
    }))
    return opinions.sort((a, b) => b.reportedAt - a.reportedAt)
  }

  policy(): Promise<Policy> {
    return readPolicy(this.context.db.sql)
  }

  /** Checks and stores any fields of the policy, and resolves once every relay is decided by it. */
  async setPolicy(change: unknown): Promise<Policy> {
    const policy = await this.context.db.sql.begin(async (sql) => {
      await lockConsensus(sql)
      const changed = changedPolicy(await readPolicy(sql), change)
      await writeState(sql, 'consensus', 'policy', changed)
      await markAllUndecided(sql)
      return changed
    })
    await withSignal({ timeoutMs: POLICY_WAIT_MS }, (signal) => settle(this.context, signal))
    return policy
  }

  private async evidence(url: string): Promise<Evidence | undefined> {
    const { db, signer } = this.context
    const voters = await selectVoters(db.sql, signer.pubkey)
    const [evidence] = await gatherEvidence(this.context, db.sql, [url], { voters, withUptime: true })
    return evidence
  }

  /** For a relay that is not listed: an alias, or one that was only just checked. */
  private async unlistedState(url: string): Promise<RelayState> {
    const evidence = await this.evidence(url)
    if (evidence?.ownCheck) return decide(evidence, await this.policy(), now()).state
    throw new Problem('not-found', `no monitor has reported on ${url}; a check-relay job checks it now`)
  }
}
