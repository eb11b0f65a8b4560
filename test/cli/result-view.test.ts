import { expect, onTestFinished, test, vi } from 'vitest'
import { printResult } from '../../src/cli/result-view.js'

const rtt = { open: 120, read: 80, write: null }
const state = {
  url: 'wss://relay.example.com/',
  online: true,
  monitors: 3,
  rtt,
  country: 'DE',
  software: 'git+https://example.com/someone/strfry.git',
  labels: { 'ISO-3166-1': ['DE'] },
  support: { online: 1 },
}
const scores = { relayCount: 2500, coverage: 0.987, consistency: 1, timeliness: null, reliability: 0.9 }
const analytics = ['a', 'b'].map((digit) => ({ pubkey: digit.repeat(64), ...scores, standing: 'established' }))

test.each([
  ['list-monitors', { monitors: [{}, {}], analytics, total: 2 }, /^a{8} +2500 +98\.7% +100% +- +90% +established$/m],
  ['find-relays', { relays: [state], total: 1 }, /example\.com\/ +yes +120 +3 +DE +strfry$/m],
  [
    'relay-report',
    { relay: state, uptime: 1, history: [{ checkedAt: 86_400, online: true, rtt }] },
    /1970-01-02T00:00:00Z +yes +120 +80 +-\n.*rtt +open 120, read 80, write -\n.*uptime +100%/s,
  ],
  ['locate', { relays: [] }, /^relays +0$/m],
  [
    'admin',
    { status: 'ok', components: { monitor: { state: 'disabled' } }, policy: { weights: { recency: 0.6 } } },
    /^monitor +disabled\n.*weights +recency 0\.6/s,
  ],
])('%s reads well in 80 columns', (name, result, shown) => {
  const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true)
  onTestFinished(() => write.mockRestore())
  printResult(name, result, 'c'.repeat(64))
  const text = write.mock.calls.join('')
  expect(text).toMatch(shown)
  expect(text.split('\n').filter((line) => line.length > 80)).toEqual([])
})
