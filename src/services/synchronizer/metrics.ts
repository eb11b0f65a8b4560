import { Counter, Gauge, type Registry } from 'prom-client'

export interface SyncMetrics {
  events: Counter<'outcome'>
  rejections: Counter<'cause'>
  syncs: Counter<'method' | 'outcome'>
  bytes: Counter
  running: Gauge
}

export function syncMetrics(registry: Registry): SyncMetrics {
  const registers = [registry]
  const counter = <T extends string>(name: string, help: string, ...labelNames: T[]): Counter<T> =>
    new Counter({ name: `relaysonde_${name}_total`, help, labelNames, registers })
  return {
    events: counter('sync_events', 'Valid events that syncs brought, new or already held', 'outcome'),
    rejections: counter('sync_rejections', 'Events that syncs refused, by cause', 'cause'),
    syncs: counter('syncs', 'Syncs of a relay, by method and outcome', 'method', 'outcome'),
    bytes: counter('sync_bytes', 'Bytes sent and received by syncs that have ended'),
    running: new Gauge({ name: 'relaysonde_syncs_running', help: 'Relays that this process is syncing', registers }),
  }
}
