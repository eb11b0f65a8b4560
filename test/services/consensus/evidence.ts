import { readReport } from '../../../src/nostr/monitor-dialects.js'

export const NOW = 1_800_000_000
export const HOUR = 3600

let serial = 0

export function voter(fields = {}) {
  const usual = { own: false, standing: 'established', frequency: HOUR, checks: [], lastReport: NOW, watched: 0 }
  return { pubkey: `monitor ${serial++}`, ...usual, runSince: 0, relayCount: 1, reliability: 0.8, ...fields }
}

/** What `who` said about a relay, `age` seconds ago and at the `earlier` ages. */
export function said(who, { age = 0, earlier = [], open = 100 as number | null, tags = [] } = {}) {
  const rtt = open === null ? [] : [['rtt-open', String(open)]]
  const { url, claims } = readReport({ tags: [['d', 'wss://a.example.com'], ...rtt, ...tags], content: '' })
  const times = [age, ...earlier].map((seconds) => NOW - seconds).sort()
  return { voter: who, report: { url, pubkey: who.pubkey, createdAt: NOW - age, times, claims } }
}

export const evidence = (reports, failedCheck?) => ({ url: 'wss://a.example.com/', reports, failedCheck })

export const several = <T>(count: number, make: (index: number) => T) =>
  Array.from({ length: count }, (_, index) => make(index))
