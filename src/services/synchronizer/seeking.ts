// Asking relays for single events, by id or by address.
import type { Filter } from 'nostr-tools/filter'
import pLimit from 'p-limit'
import type { NostrEvent } from '../../nostr/event.js'
import { isId, type Pointer, readAddress, targetsOf } from '../../nostr/pointers.js'
import type { Selection } from '../../nostr/selection.js'
import { validUrls } from '../../people/list-search.js'
import { writeRelaysOf } from '../../people/write-relays.js'
import type { Relay } from '../../relay-client/relay.js'
import { chunks } from '../../runtime/chunks.js'
import { now } from '../../runtime/clock.js'
import { withSignal } from '../../runtime/signals.js'
import { Ingest } from '../../store/archive/ingest.js'
import type { Owner } from '../../store/archive/owner.js'
import { archiveRelayId, isListed } from '../../store/archive/provenance.js'
import { largestRelays } from '../../store/archive/turns.js'
import { liveness } from '../../store/people/whereabouts.js'
import { isConfigured, type Reach, relayFor } from './sources.js'
import type { SyncResources } from './sync-run.js'

/** In each wave: relays asked, and at once. Those that are named most often go first. */
const RELAYS = { most: 32, atOnce: 8 }
const FOR_AN_AUTHOR = 3
const LARGEST = 5
const IDS_AT_ONCE = 100
const ADDRESSES_AT_ONCE = 10
/** For one connection. */
const MOST_TARGETS = 500
const RELAY_MS = 10_000

export interface Search {
  owner: Owner
  reach: Reach
  /** Counts a connection to the relay, or says that there may be none. */
  mayDial(url: string): boolean
  /** Events outside it are not stored. */
  selection?: Selection
  /** Last of all, the largest relays that the loop archives are asked. */
  asksLargest: boolean
  /** For an encrypted job. */
  isPrivate?: boolean
  /** For each relay. */
  patienceMs?: number
  signal: AbortSignal
}

function filtersFor(targets: string[]): Filter[] {
  const addresses = targets.flatMap((target) => readAddress(target) ?? [])
  const named = addresses.filter(({ kind }) => kind >= 30_000)
  const distinct = <T>(values: T[]): T[] => [...new Set(values)]
  const filterOf = (some: typeof addresses): Filter => ({
    kinds: distinct(some.map(({ kind }) => kind)),
    authors: distinct(some.map(({ pubkey }) => pubkey)),
  })
  return [
    ...chunks(targets.filter(isId), IDS_AT_ONCE).map((ids) => ({ ids, limit: ids.length })),
    ...chunks(named, ADDRESSES_AT_ONCE).map((some) => ({
      ...filterOf(some),
      '#d': distinct(some.map(({ name }) => name)),
    })),
    ...chunks(
      addresses.filter((address) => !named.includes(address)),
      ADDRESSES_AT_ONCE,
    ).map(filterOf),
  ]
}

async function askFor(relay: Relay, targets: string[]): Promise<NostrEvent[]> {
  const wanted = new Set(targets)
  const found: NostrEvent[] = []
  for (const filter of filtersFor(targets)) {
    const events = await relay.query(filter)
    if (!events) break
    found.push(...events.filter((event) => targetsOf(event).some((target) => wanted.has(target))))
  }
  return found
}

/** Asks one relay as a stranger, and stores what it has. Resolves to the targets that came. */
async function fetchFrom(resources: SyncResources, url: string, targets: string[], search: Search): Promise<string[]> {
  const { context, pool, traffic, metrics } = resources
  const { config, db, archive } = context
  const { owner, isPrivate = false, patienceMs = RELAY_MS, signal } = search
  const events = await withSignal({ parents: [signal], timeoutMs: patienceMs }, (inTime) => {
    const relay = relayFor(context, { url, trusted: isConfigured(config, url), isAnonymous: true, isPrivate }, inTime)
    return traffic.during(relay.session, () => askFor(relay, targets)).finally(() => relay.close())
  })
  signal.throwIfAborted()
  if (events.length === 0) return []

  const isRestricted = isPrivate && !(await isListed(db.sql, url))
  const reader = owner.type === 'customer' ? owner.pubkey : undefined
  const { retention } = config.storage
  const ingest = new Ingest({
    sql: db.sql,
    pool,
    keeper: archive,
    owner,
    relayId: await archiveRelayId(db.sql, url, isPrivate),
    restriction: isRestricted ? { withheld: (ids) => ids, reader } : undefined,
    filter: { ...search.selection, since: retention === null ? 0 : now() - retention, until: Number.MAX_SAFE_INTEGER },
    signal,
    onCommit: (ids, stored) => metrics.countEvents(stored, ids.length),
  })
  for (const event of events) ingest.add(Buffer.from(JSON.stringify(event)))
  await ingest.flush()
  return events.flatMap(targetsOf)
}

/**
 * Seeks events in waves: at their hints, then on their authors' relays, then on the largest. No relay is asked twice for
 * one event. Resolves to the targets that no relay sent.
 */
export async function seekEvents(resources: SyncResources, pointers: Pointer[], search: Search): Promise<string[]> {
  const { sql } = resources.context.db
  const { reach, mayDial, asksLargest } = search
  const left = new Map(pointers.map((pointer) => [pointer.target, pointer]))
  const asked = new Set<string>()

  const wave = async (relaysFor: (pointer: Pointer) => string[]): Promise<void> => {
    const byRelay = new Map<string, string[]>()
    for (const [target, pointer] of left) {
      for (const url of new Set(relaysFor(pointer))) {
        if (!asked.has(`${url} ${target}`)) byRelay.get(url)?.push(target) ?? byRelay.set(url, [target])
      }
    }
    const isAlive = await liveness(sql, [...byRelay.keys()])
    const relays = [...byRelay].filter(([url]) => reach.allows(url) && isAlive.get(url) !== false)
    const lane = pLimit(RELAYS.atOnce)
    let dials = 0
    const ask = async (url: string, all: string[]): Promise<void> => {
      const targets = all.filter((target) => left.has(target)).slice(0, MOST_TARGETS)
      if (targets.length === 0 || dials >= RELAYS.most || !mayDial(url)) return
      dials++
      for (const target of targets) asked.add(`${url} ${target}`)
      for (const target of await fetchFrom(resources, url, targets, search)) left.delete(target)
    }
    relays.sort(([, a], [, b]) => b.length - a.length)
    const ended = await Promise.allSettled(relays.map(([url, targets]) => lane(ask, url, targets)))
    for (const each of ended) if (each.status === 'rejected') throw each.reason
  }

  await wave(({ hints }) => validUrls(hints))
  if (left.size === 0) return []
  const authors = [...new Set([...left.values()].flatMap((pointer) => pointer.authors))]
  const writesOn = await writeRelaysOf(sql, authors, FOR_AN_AUTHOR)
  await wave((pointer) => pointer.authors.flatMap((author) => writesOn.get(author) ?? []))
  if (left.size > 0 && asksLargest) {
    const largest = await largestRelays(sql, [...reach.archived], LARGEST)
    await wave(() => largest)
  }
  return [...left.keys()]
}
