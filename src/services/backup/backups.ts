import type postgres from 'postgres'
import type { Context } from '../../context.js'
import type { EventFilter } from '../../nostr/filter.js'
import { RELAY_LIST } from '../../nostr/relay-list.js'
import type { Component } from '../../runtime/component.js'
import { connectReader } from '../../store/archive/event-queries.js'
import { type BackedUp, type BackupOrder, type BackupResources, backUp } from './backup.js'
import { eventLines } from './download.js'
import { SyncShares } from './sync-shares.js'

/** Someone who has lost their follow list does not wait for a dead relay. */
const VERSION_SEARCH_MS = 8000
const DOWNLOAD_CONNECTIONS = 2
const DOWNLOAD_QUERY_MS = 20_000

/** What people ask about their own events: the work behind `backup` and `recover`, and the download. */
export class Backups implements Component {
  private readonly resources: BackupResources
  private reader?: postgres.Sql

  constructor(
    private readonly context: Context,
    synchronizer: BackupResources['synchronizer'],
  ) {
    this.resources = { context, synchronizer, shares: new SyncShares() }
  }

  enable(): void {}

  async disable(): Promise<void> {
    await this.reader?.end({ timeout: 0 })
    this.reader = undefined
  }

  backUp(order: BackupOrder): Promise<BackedUp> {
    return backUp(this.resources, order)
  }

  /** Archives the versions of one list, and the relay list by which one would go back. Names the relays that were not read. */
  async seekVersions(kind: number, order: BackupOrder): Promise<{ url: string; reason: string }[]> {
    const { report } = await this.backUp({ ...order, kinds: [kind, RELAY_LIST], patienceMs: VERSION_SEARCH_MS })
    return report.relays.flatMap(({ url, complete, reason = 'not read' }) => (complete ? [] : { url, reason }))
  }

  /** `pubkeys` are the keys that the reader has shown to be theirs. */
  download(filter: EventFilter, pubkeys: string[]): AsyncGenerator<string> {
    const { db } = this.context
    this.reader ??= connectReader(db.url, DOWNLOAD_CONNECTIONS, DOWNLOAD_QUERY_MS)
    return eventLines(this.reader, filter, { pubkeys })
  }
}
