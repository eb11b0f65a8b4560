import { secondsIn } from '../../nostr/spans.js'
import { GAVE_WAY, type HostTurns } from './host-turns.js'
import { findingsOf } from './ledger.js'
import { type Order, type Progress, type SyncResources, type SyncResult, SyncRun } from './sync-run.js'

/** How long a job keeps a host that another job wants. Each turn costs a connection and probes, so later ones last longer. */
const KEEP_MS = { first: 5000, most: 20_000 }

/** Reads a job's spans in as many turns as it takes to let other jobs at the same host. */
export async function readInTurns(resources: SyncResources, turns: HostTurns, order: Order): Promise<SyncResult> {
  const { url, spans, signal, onProgress } = order
  const bounds = {
    since: Math.min(...spans.map(({ since }) => since)),
    until: Math.max(...spans.map(({ until }) => until)),
  }
  const busy = findingsOf(spans, [], [], 'other jobs kept this host busy; ask again later')
  let whole: SyncResult = { ...busy, stored: 0, rejected: 0, method: 'windows' }
  let spentMs = 0
  for (let keepMs = KEEP_MS.first; whole.unread.length > 0; ) {
    const before = whole
    const left = before.unread.map(({ since, until }) => ({ since, until }))
    const share = secondsIn(left) / secondsIn(spans)
    const tell = ({ found, stored, rejected, fraction }: Progress): void =>
      onProgress?.({
        found,
        stored: before.stored + stored,
        rejected: before.rejected + rejected,
        fraction: 1 - share * (1 - fraction),
      })
    const turn = await turns.forJob(url, keepMs, signal, async (leased, giveWay) => {
      const startedAt = performance.now()
      const run = new SyncRun(resources, {
        ...order,
        spans: left,
        bounds,
        spentMs,
        onProgress: tell,
        signal: leased,
        giveWay,
      })
      const result = await run.run()
      spentMs += performance.now() - startedAt
      return result
    })
    if (!turn) break
    whole = joined(before, turn)
    if (turn.halt?.message !== GAVE_WAY) break
    // A relay so slow that a turn proves nothing gets ever longer ones.
    keepMs = turn.covered.length > 0 ? Math.min(2 * keepMs, KEEP_MS.most) : 2 * keepMs
  }
  return whole
}

function joined(before: SyncResult, turn: SyncResult): SyncResult {
  return {
    ...turn,
    covered: [...before.covered, ...turn.covered],
    missed: [...before.missed, ...turn.missed],
    stored: before.stored + turn.stored,
    rejected: before.rejected + turn.rejected,
    excluded: (before.excluded ?? 0) + (turn.excluded ?? 0),
  }
}
