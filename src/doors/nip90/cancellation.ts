import type { Answers } from '../../jobs/answers.js'
import { refused, TAKEN, type Verdict } from '../../jobs/verdicts.js'
import { isHex, type NostrEvent, tagValues } from '../../nostr/event.js'
import { now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import type { Sql } from '../../store/database.js'
import { knownJobIds, loadJob } from '../../store/jobs/jobs.js'
import { removeInvoice } from '../../store/jobs/payments.js'
import { removeWatches } from '../../store/jobs/watches.js'

export const DELETION_KIND = 5
const MAX_NAMED = 500

/** Ends the jobs and watches that a kind 5 names, as far as they are its author's. */
export async function cancelJobs(sql: Sql, answers: Answers, deletion: NostrEvent): Promise<Verdict> {
  const named = tagValues(deletion, 'e').filter((id) => isHex(id))
  const own = await knownJobIds(sql, named.slice(0, MAX_NAMED), deletion.pubkey)
  for (const id of own) {
    const job = await loadJob(sql, id)
    if (job && !job.answer) {
      // The process that runs it may just have sent a status that is not stored.
      const exchange = await answers.open({ ...job, dated: Math.max(job.dated + 1, now()) })
      await answers.fail(exchange, new Problem('unavailable', 'the job was cancelled by its author'), 'cancelled')
    }
    await Promise.all([removeWatches(sql, id), removeInvoice(sql, id)])
  }
  return own.size > 0 ? TAKEN : refused('blocked: it names no job of yours')
}
