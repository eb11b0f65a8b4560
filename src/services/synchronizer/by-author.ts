import type { Selection } from '../../nostr/selection.js'
import type { Span } from '../../nostr/spans.js'
import { LOOP, type Owner } from '../../store/archive/owner.js'
import type { HostTurns } from './host-turns.js'
import { isConfigured, overrideFor } from './sources.js'
import { type Order, type SyncResources, type SyncResult, SyncRun } from './sync-run.js'

export interface AuthorsOrder extends Pick<Order, 'isEnough'> {
  url: string
  selection: Selection
  /** Newest first. */
  spans: Span[]
  turn: 'lists' | 'history'
}

/**
 * Reads some authors' events for the loop. What it proves holds for those authors alone, and does not enter the relay's
 * coverage. Resolves to undefined if the host is busy.
 */
export function readByAuthor(
  resources: SyncResources,
  turns: HostTurns,
  { turn, ...order }: AuthorsOrder,
  parent: AbortSignal,
): Promise<SyncResult | undefined> {
  const { config } = resources.context
  const login = { trusted: isConfigured(config, order.url), isAnonymous: !overrideFor(config.synchronizer, order.url) }
  const forPeople = { isPrivate: false, isOffRecord: true, owner: LOOP, work: 'people' as const }
  return turns.forLoop(order.url, turn, parent, (signal, giveWay) =>
    new SyncRun(resources, { ...order, ...login, ...forPeople, signal, giveWay }).run(),
  )
}

/** Whether work for people must wait: for room, or because its share of the day's download is used up. */
export async function isHeldForPeople({ context, traffic }: SyncResources, owner: Owner = LOOP): Promise<boolean> {
  return ((await context.archive.refusal(owner)) ?? (await traffic.refusal('people'))) !== undefined
}
