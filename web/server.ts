import type { NostrEvent } from '../src/nostr/event.js'
import type { ArchiveDays } from '../src/shapes/archive-days.js'
import type { Activity, BotStatus, RelayDossier } from '../src/shapes/bot-status.js'
import type { FeedList } from '../src/shapes/feeds.js'
import type { MonitorList } from '../src/shapes/monitor-list.js'
import type { PersonRank } from '../src/shapes/person-rank.js'
import type { RelayList, RelayStats } from '../src/shapes/relay-state.js'

interface Routes {
  status: BotStatus
  'status/activity': Activity
  'status/relay': RelayDossier
  relays: RelayList
  'relays/stats': RelayStats
  monitors: MonitorList
  feeds: FeedList
  [person: `people/${string}`]: PersonRank
  'archive/stats': ArchiveDays
  'archive/search': { events: NostrEvent[] }
}

/** A browser keeps few connections to a host, and a bot that hangs would come to hold them all. */
const GIVE_UP_MS = 20_000

/** Paths are relative, so the page also works under a proxy's prefix. Rejects with words for the reader. */
export async function get<Path extends keyof Routes>(
  path: Path,
  query: Record<string, string> = {},
): Promise<Routes[Path]> {
  const signal = AbortSignal.timeout(GIVE_UP_MS)
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, { signal }).catch(() => undefined)
  const body = await response?.json().catch(() => undefined)
  if (response?.ok && body) return body
  throw new Error(body?.error?.message ?? 'the bot does not answer')
}

/** The bot's own relay, as this browser reaches it. */
export function ownRelayUrl(): string {
  return new URL('.', location.href).href.replace(/^http/, 'ws')
}

/** Whether the bot takes jobs at this address. With `dvm` off it takes none, and another process may be the one that does. */
export const takesJobs = ({ components }: BotStatus): boolean => components.dvm?.state !== 'disabled'
