import type { NostrEvent } from '../../nostr/event.js'
import { normalizeRelayUrl } from '../../nostr/relay-url.js'
import { selectionOf } from '../../nostr/selection.js'
import { clip } from '../../nostr/spans.js'
import { chunks } from '../../runtime/chunks.js'
import { DAY, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import type { Sync } from '../../shapes/sync-report.js'
import { eventBatchesById } from '../../store/archive/events.js'
import { OPERATOR, type Owner } from '../../store/archive/owner.js'
import type { Sql } from '../../store/database.js'
import type { HostTurns } from './host-turns.js'
import { IdSet } from './id-set.js'
import { readInTurns } from './job-turns.js'
import { reportedGaps } from './ledger.js'
import type { Progress, Reading, SyncResources } from './sync-run.js'

/** The found ids are kept for the digest, at about 55 bytes each. */
const MAX_EVENTS = 10_000_000
const READ_BACK = 200

export interface RangeRequest {
  url: string
  /** True only for an address that the operator wrote. */
  trust: boolean
  /** Log in with a key of no worth even so. */
  anonymous?: boolean
  /** For whom the events are kept; by default the operator, for good. A customer's hold is for a day at most. */
  owner?: Owner
  /** Both inclusive. By default the 24 hours up to `until`, which by default is now. One in the future is cut to now. */
  since?: number
  until?: number
  /** Also takes what is dated up to so many seconds after `until`. The report makes no claim for those seconds. */
  ahead?: number
  /** Also asks the relay how many of its events are older than `since`. */
  countsOlder?: boolean
  kinds?: number[]
  /** Hex. */
  authors?: string[]
  /** Beyond this many the sync stops, and the rest is a gap. */
  maxEvents?: number
  /** For an encrypted job: neither URL nor filter is logged, recorded as coverage or shown. */
  private?: boolean
  /** A public event names the relay, so what an encrypted job reads there is public even if the relay is not listed. */
  isPubliclyNamed?: boolean
  /** Called after each batch, which can be many times a second. */
  onProgress?(progress: Progress): void
  signal?: AbortSignal
}

export interface RangeResult {
  report: Sync
  /** With `countsOlder`, if the relay gives a count (NIP-45) that can be believed. */
  older?: number
  /** Those of the found events. */
  ids(): string[]
  /** The found events but for the excluded, in batches and in order of id. Private ones are among them. */
  events(): AsyncGenerator<NostrEvent[]>
}

async function* readBack(sql: Sql, ids: IdSet): AsyncGenerator<NostrEvent[]> {
  let waiting: string[] = []
  for (const shard of ids.sorted()) {
    const batches = chunks([...waiting, ...shard], READ_BACK)
    waiting = batches.pop() ?? []
    for (const batch of batches) yield* eventBatchesById(sql, batch)
  }
  yield* eventBatchesById(sql, waiting)
}

/** Reads all of a range now, whatever was covered before, so that the report is about the relay as it is. */
export async function readRange(
  resources: SyncResources,
  turns: HostTurns,
  request: RangeRequest,
  signal: AbortSignal,
): Promise<RangeResult> {
  const { config, db, dialer, log } = resources.context
  const at = now()
  const { until: asked = at, since = Math.max(0, asked - DAY), trust, maxEvents = MAX_EVENTS, onProgress } = request
  const normal = normalizeRelayUrl(request.url, 'typed')
  if (!('url' in normal)) throw new Problem('invalid', normal.reason)
  if (![since, asked].every((time) => Number.isSafeInteger(time) && time >= 0)) {
    throw new Problem('invalid', 'since and until must be whole Unix seconds, 0 or more')
  }
  if (since > asked) throw new Problem('invalid', 'since is later than until; swap them')
  const { url } = normal
  const blocked = trust ? dialer.screen(url, true) : await dialer.vet(url, signal)
  if (blocked) throw new Problem('blocked', blocked.message)

  // Seconds that have not come cannot be known whole. A range of nothing else keeps its bounds, and is a gap.
  const isAhead = asked > at
  const isAllAhead = isAhead && since > at
  const until = isAhead && !isAllAhead ? at : asked
  const { retention } = config.storage
  const kept = retention === null ? 0 : at - retention
  const last = until + (request.ahead ?? 0)
  const spans = isAllAhead ? [] : clip([{ since, until: last }], { since: kept, until: last })
  const unreadable = isAllAhead
    ? [{ since, until, reason: 'this range is still in the future' }]
    : clip([{ since, until, reason: 'the archive keeps nothing this old (storage.retention)' }], {
        since,
        until: kept - 1,
      })
  const ids = new IdSet()
  const isPrivate = request.private ?? false
  let older: number | undefined
  const countOlder = async ({ reader }: Reading): Promise<void> => {
    older = await reader.count({ since: 0, until: since - 1 })
  }
  const order = {
    url,
    trusted: trust,
    isAnonymous: !trust || (request.anonymous ?? false),
    isPrivate,
    isPubliclyNamed: request.isPubliclyNamed,
    owner: request.owner ?? OPERATOR,
    selection: selectionOf(request),
    spans,
    found: { ids, max: Math.min(maxEvents, MAX_EVENTS) },
    afterwards: request.countsOlder ? countOlder : undefined,
    onProgress,
  }
  const result = await readInTurns(resources, turns, { ...order, signal })
  const gaps = [...unreadable, ...reportedGaps(result)]
  const { stored, rejected, excluded, method } = result
  const counts = {
    found: ids.confirmed,
    stored,
    rejected,
    ...(excluded ? { excluded } : {}),
    complete: gaps.length === 0,
  }
  if (!isPrivate) log.debug({ component: 'synchronizer', url, method, ...counts }, 'synced a range')
  return {
    report: { url, since, until, ...counts, gaps, method, digest: await ids.digest() },
    older,
    ids: () => [...ids.sorted()].flat(),
    events: () => readBack(db.sql, ids),
  }
}
