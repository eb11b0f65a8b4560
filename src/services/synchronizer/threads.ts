import { hash } from 'node:crypto'
import { siteKey } from '../../net/server-names.js'
import { merged, type Pointer, pointersIn } from '../../nostr/pointers.js'
import { selectionOf } from '../../nostr/selection.js'
import type { Background } from '../../runtime/background.js'
import { HOUR, MINUTE, pause } from '../../runtime/clock.js'
import { AT_ONCE, type Loop, type Next } from '../../runtime/loop.js'
import type { Budget } from '../../shares/budget.js'
import type { Party } from '../../shares/limit.js'
import { archiveHead } from '../../store/archive/arrivals.js'
import { ARCHIVED_CHANNEL } from '../../store/archive/events.js'
import { forCustomer, LOOP, type Owner } from '../../store/archive/owner.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { cite, lackingTargets, newcomersEvents, peoplesArrivals } from '../../store/people/citations.js'
import { RANKED_CHANNEL } from '../../store/people/rank.js'
import { isHeldForPeople } from './by-author.js'
import { seekEvents } from './seeking.js'
import { reachOf } from './sources.js'
import type { SyncResources } from './sync-run.js'

const [SERVICE, CURSORS] = ['synchronizer', 'threads']
/** Of each round. */
const TAKEN = { arrivals: 500, newcomers: 20, newestOfKind: 50 }
/** After a round that dialled. With two waves in a round, a relay that every round needs stays within its budget. */
const REST_MS = 6000
const DIALS_A_MINUTE = { people: 20, clients: 10 }
const IDS_A_MINUTE = 60
const MAX_WAITING = 1000
/** What clients ask for is held like a job's events, with all clients as one customer. */
const CLIENTS = hash('sha256', 'clients of the own relay')

interface Cursors {
  /** An `events.seq`. */
  arrived: number
  /** A `people.entered`. */
  entered: number
}

/** Makes threads whole: seeks what ranked people's events point at, and what clients ask the own relay for. */
export class Threads {
  private readonly waiting = new Map<string, Pointer>()
  private forClients?: Loop
  private readonly budgets: Record<'people' | 'clients' | 'asked' | 'repeats', Budget>

  constructor(private readonly resources: SyncResources) {
    const { shares } = resources.context
    this.budgets = {
      // By registered domain, so that neither paths nor subdomains multiply them.
      people: shares.budget('dials for threads', { limit: DIALS_A_MINUTE.people }),
      clients: shares.budget('dials for clients', { limit: DIALS_A_MINUTE.clients }),
      asked: shares.budget('ids sought', { limit: IDS_A_MINUTE }),
      repeats: shares.budget('seeking again', { limit: 1, windowSeconds: 5 * MINUTE }),
    }
  }

  start(background: Background): void {
    const { cluster, config } = this.resources.context
    if (!config.synchronizer.seek_missing) return
    this.forClients = background.loop({
      name: 'seeking events for clients',
      everyMs: HOUR * 1000,
      step: (signal) => this.seekForClients(signal),
    })
    if (!config.rank.enabled) return
    let restUntil = 0
    const step = async (signal: AbortSignal): Promise<Next | undefined> => {
      if (performance.now() < restUntil) return { waitMs: restUntil - performance.now() }
      const round = await cluster.withLease('threads', signal, (held) => this.seekForPeople(held))
      if (round?.hasSought) restUntil = performance.now() + REST_MS
      return round?.hasMore ? AT_ONCE : undefined
    }
    const wakeOn = [ARCHIVED_CHANNEL, RANKED_CHANNEL]
    background.loop({ name: 'seeking events for threads', everyMs: MINUTE * 1000, restMs: 500, wakeOn, step })
  }

  /** For ids that a client asked for and was not sent. Beyond its budget they are passed over. */
  want(client: Party, ids: string[], authors: string[]): void {
    if (!this.forClients) return
    for (const target of ids) {
      if (this.waiting.has(target) || this.budgets.repeats.left(`clients ${target}`) === 0) continue
      if (this.waiting.size >= MAX_WAITING || !this.budgets.asked.take(client)) break
      this.waiting.set(target, { target, hints: [], authors: authors.slice(0, 2) })
    }
    if (this.waiting.size > 0) this.forClients.wake()
  }

  private async seekForClients(signal: AbortSignal): Promise<void> {
    const pointers = [...this.waiting.values()].slice(0, MAX_WAITING / 2)
    for (const { target } of pointers) this.waiting.delete(target)
    const owner = forCustomer(CLIENTS)
    if (pointers.length === 0 || (await isHeldForPeople(this.resources, owner))) return
    if (await this.seek('clients', pointers, owner, signal)) await pause(REST_MS, signal)
    if (this.waiting.size > 0) this.forClients?.wake()
  }

  /** The cursors move on only after the seeking, so a kill loses no event. */
  private async seekForPeople(signal: AbortSignal): Promise<{ hasSought: boolean; hasMore: boolean } | undefined> {
    const { sql } = this.resources.context.db
    if (await isHeldForPeople(this.resources)) return undefined
    const head = await archiveHead(sql)
    const stored = await readState<Cursors>(sql, SERVICE, CURSORS)
    const before = stored ?? { arrived: head, entered: 0 }
    const arrived = await peoplesArrivals(sql, before.arrived, head, TAKEN.arrivals)
    const entered = await newcomersEvents(sql, before.entered, TAKEN.newcomers, TAKEN.newestOfKind)

    const citers = new Map<string, string>()
    const pointers = [...arrived.events, ...entered.events].flatMap((event) =>
      pointersIn(event).map((pointer) => {
        citers.set(pointer.target, event.pubkey)
        // Where nothing names the author, the person's own relays are the best guess.
        return pointer.authors.length > 0 ? pointer : { ...pointer, authors: [event.pubkey] }
      }),
    )
    const hasSought = await this.seek('people', merged(pointers), LOOP, signal)
    await cite(sql, citers)
    const after = { arrived: arrived.cursor, entered: entered.cursor }
    if (after.arrived !== stored?.arrived || after.entered !== stored.entered)
      await writeState(sql, SERVICE, CURSORS, after)
    return { hasSought, hasMore: after.arrived < head || after.entered > before.entered }
  }

  /** Seeks those that the archive lacks and that were not just sought. Says whether there were any. */
  private async seek(
    asker: 'people' | 'clients',
    pointers: Pointer[],
    owner: Owner,
    signal: AbortSignal,
  ): Promise<boolean> {
    const { context, metrics } = this.resources
    const { repeats } = this.budgets
    const targets = pointers.map(({ target }) => target)
    const lacking = targets.length > 0 ? await lackingTargets(context.db.sql, targets) : undefined
    // Another hint is worth another try.
    const nameOf = ({ target, hints }: Pointer): string => [asker, target, ...hints].join(' ')
    const due = pointers.filter((each) => lacking?.has(each.target) && repeats.left(nameOf(each)) > 0)
    if (due.length === 0) return false
    for (const pointer of due) repeats.take(nameOf(pointer))
    const unfound = await seekEvents(this.resources, due, {
      owner,
      reach: await reachOf(context),
      mayDial: (url) => this.budgets[asker].take(siteKey(url)),
      selection: selectionOf(context.config.synchronizer.filter),
      asksLargest: asker === 'clients',
      signal,
    })
    metrics.sought.inc({ for: asker, found: 'true' }, due.length - unfound.length)
    metrics.sought.inc({ for: asker, found: 'false' }, unfound.length)
    return true
  }
}
