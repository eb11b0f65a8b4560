import type { Context } from '../../context.js'
import { now } from '../../runtime/clock.js'
import type { Counts } from '../../runtime/component.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { countShownReports, deleteReportsBefore, reportedUrlsAfter } from '../../store/consensus/monitor-reports.js'
import { deleteMonitors, saveScores, selectVoters, type Voter } from '../../store/consensus/monitors.js'
import { lockConsensus, markAllUndecided } from '../../store/consensus/relay-states.js'
import { REPORT_LIMITS, RETENTION } from './report-importer.js'
import { Scorecard } from './scorecard.js'
import { gatherEvidence, SLICE, settle } from './settle.js'
import { grantedStanding, recordNeeded, recordsOf, surplusOf } from './standing.js'
import type { Absence } from './timeliness.js'

const ABSENCES_KEPT = 12

interface Attendance {
  listenedAt: number
  absences: Absence[]
}

const readAttendance = ({ db }: Context): Promise<Attendance | undefined> =>
  readState(db.sql, 'consensus', 'attendance')

/** Called every interval while a relay is being heard. A longer gap between two calls is an absence. */
export async function noteListening(context: Context): Promise<void> {
  const at = now()
  const { listenedAt = at, absences = [] } = (await readAttendance(context)) ?? {}
  if (at - listenedAt > 2 * context.config.consensus.interval) absences.push({ since: listenedAt, until: at })
  const attendance: Attendance = { listenedAt: at, absences: absences.slice(-ABSENCES_KEPT) }
  await writeState(context.db.sql, 'consensus', 'attendance', attendance)
}

/** Works out every standing and score anew, drops what is too old, and decides every relay again. */
export async function rescore(context: Context, signal: AbortSignal): Promise<Counts> {
  const { db, config, signer } = context
  const at = now()
  const voters = await selectVoters(db.sql, signer.pubkey)
  const records = recordsOf([...voters.values()], await countShownReports(db.sql), at)
  const needed = recordNeeded(records, at)
  for (const [voter, record] of records) {
    voter.standing =
      grantedStanding(voter.pubkey, signer.pubkey, config.consensus.trusted_monitors) ??
      (record >= needed ? 'established' : 'newcomer')
  }

  const scorecard = new Scorecard(at, (await readAttendance(context))?.absences)
  for (let after: string | undefined = ''; after !== undefined; ) {
    signal.throwIfAborted()
    const urls = await reportedUrlsAfter(db.sql, after, SLICE)
    for (const evidence of await gatherEvidence(context, db.sql, urls, { voters })) scorecard.add(evidence)
    after = urls.at(-1)
  }

  const evictable = ({ own, pubkey }: Voter): boolean => !own && !config.consensus.trusted_monitors.includes(pubkey)
  const surplus = surplusOf(records, REPORT_LIMITS, evictable).map(({ pubkey }) => pubkey)
  const scores = [...voters.values()].map((voter) => scorecard.scoresOf(voter))
  const forgotten = await db.sql.begin(async (sql) => {
    await lockConsensus(sql)
    await saveScores(sql, scores)
    await deleteReportsBefore(sql, at - RETENTION)
    const count = await deleteMonitors(sql, surplus, at - RETENTION)
    await markAllUndecided(sql)
    return count
  })
  const reports = [...voters.values()].reduce((sum, { relayCount }) => sum + relayCount, 0)
  return { monitors: voters.size - forgotten, forgotten, reports, relays: await settle(context, signal) }
}
