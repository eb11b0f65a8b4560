import type { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import type { Job } from '../../jobs/job.js'
import type { EventFilter } from '../../nostr/filter.js'
import type { HealthReport } from '../../shapes/bot-status.js'
import type { MonitorList, MonitorQuery } from '../../shapes/monitor-list.js'
import type { Policy } from '../../shapes/policy.js'
import type { Plan, PlanQuery } from '../../shapes/relay-plan.js'
import type { Opinion, RelayList, RelayQuery, RelayReport, ReportQuery } from '../../shapes/relay-state.js'

/** What `app.ts` hands to the HTTP server besides the context. */
export interface ApiParts {
  answers: {
    listMonitors(query: MonitorQuery): Promise<MonitorList>
    findRelays(query: RelayQuery): Promise<RelayList>
    relayReport(query: ReportQuery): Promise<RelayReport>
    opinions(url: string): Promise<Opinion[]>
    policy(): Promise<Policy>
    setPolicy(change: unknown): Promise<Policy>
  }
  plan(authors: string[], query: PlanQuery): Promise<Plan>
  backups: {
    download(filter: EventFilter, pubkeys: string[]): AsyncGenerator<string>
  }
  /** `ready` is whether jobs can be served. */
  health(): { ready: boolean; body: HealthReport }
  jobs: readonly Pick<Job, 'name' | 'kind' | 'about' | 'input' | 'params'>[]
  relay: {
    upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void
    document(path: string): object
  }
}
