import { Counter, Gauge, type Registry } from 'prom-client'

export interface SyncMetrics {
  /** Of `valid` events that committed, `stored` were new. */
  countEvents(stored: number, valid: number): void
  rejections: Counter<'cause'>
  syncs: Counter<'method' | 'outcome'>
  sought: Counter<'for' | 'found'>
  bytes: Counter
  running: Gauge
  followed: Gauge
}

export function syncMetrics(registry: Registry): SyncMetrics {
  const registers = [registry]
  const counter = <T extends string>(name: string, help: string, ...labelNames: T[]): Counter<T> =>
    new Counter({ name: `relaysonde_${name}_total`, help, labelNames, registers })
  const events = counter('sync_events', 'Valid events that syncs brought, new or already held', 'outcome')
  return {
    countEvents(stored, valid) {
      events.inc({ outcome: 'new' }, stored)
      events.inc({ outcome: 'held' }, valid - stored)
    },
    followed: new Gauge({
      name: 'relaysonde_relays_followed',
      help: 'Relays that this process archives live',
      registers,
    }),
    rejections: counter('sync_rejections', 'Events that syncs refused, by cause', 'cause'),
    syncs: counter('syncs', 'Syncs of a relay, by method and outcome', 'method', 'outcome'),
    sought: counter('sync_sought', 'Lacking events that were sought, for people or clients', 'for', 'found'),
    bytes: counter('sync_bytes', 'Bytes sent and received by syncs and by following'),
    running: new Gauge({ name: 'relaysonde_syncs_running', help: 'Relays that this process is syncing', registers }),
  }
}
