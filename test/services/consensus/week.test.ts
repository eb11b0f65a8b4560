import { expect, test } from 'vitest'
import { DAY, HOUR, MINUTE } from '../../../src/runtime/clock.js'
import { decide } from '../../../src/services/consensus/decide.js'
import { Scorecard } from '../../../src/services/consensus/scorecard.js'
import { recordNeeded, recordsOf } from '../../../src/services/consensus/standing.js'
import { withTime } from '../../../src/services/consensus/timeliness.js'
import { nextCheckAt } from '../../../src/services/monitor/schedule.js'
import { DEFAULT_POLICY } from '../../../src/shapes/policy.js'
import { NOW, said, several, voter } from './evidence.js'

const STEP = 20 * MINUTE
const TIMING = { interval: HOUR, selection: { min_age_since_check: HOUR } }
const [OPEN, CLOSED] = [100, null].map((open) => said(voter(), { open }).report.claims)

/** `down` is in hours from the start. We have no Tor, and one relay shuts our address out from the tenth hour on. */
const RELAYS = [
  { name: 'steady', down: [] },
  { name: 'dies', down: [[30.2, 999]] },
  { name: 'returns after days', down: [[20.5, 130.1]] },
  { name: 'comes and goes', down: several(8, (n) => [5.4 + 20 * n, 8.1 + 21 * n]) },
  { name: 'little known', down: [[50.9, 140.3]], isObscure: true },
  { name: 'shuts us out', down: [], shutsUsOutAt: 10 },
  { name: 'on Tor', down: [[40, 125]], isTor: true },
]

const watching = (frequency, rounds = {}) => ({
  voter: voter({ frequency, watched: 28 * DAY }),
  covers: (relay) => !relay.isTor && !relay.isObscure,
  says: (isUp) => isUp || undefined,
  from: 0,
  phase: 0,
  ...rounds,
})
const honest = () => [
  watching(STEP, { covers: (relay) => !relay.isObscure }),
  watching(HOUR, { phase: STEP, covers: (relay) => !relay.isObscure, says: (isUp) => isUp }),
  watching(HOUR, { phase: 2 * STEP, covers: (relay) => relay.isTor }),
  watching(6 * HOUR, { phase: HOUR }),
  watching(DAY, { phase: 7 * HOUR, covers: (relay) => !relay.isTor }),
]
const lying = (fields = {}) => watching(STEP, { covers: () => true, says: (isUp) => !isUp, ...fields })
const newKey = () => lying({ voter: voter({ frequency: STEP, standing: 'newcomer' }), from: 120 * HOUR })

/** For each relay, the longest time in hours for which its state was not the truth. */
function simulate(monitors) {
  const own = voter({ own: true, watched: 28 * DAY })
  const voters = [own, ...monitors.map((monitor) => monitor.voter)]
  const world = RELAYS.map((relay) => ({ ...relay, reports: new Map(), dueAt: NOW, failed: undefined, wrong: 0 }))
  const worst = Object.fromEntries(RELAYS.map(({ name }) => [name, 0]))
  const evidenceOf = ({ name, reports, failed }) => ({ url: name, reports: [...reports.values()], failedCheck: failed })

  for (let elapsed = 0; elapsed < 7 * DAY; elapsed += STEP) {
    const at = NOW + elapsed
    const report = (who, relay, isOpen) => {
      const times = withTime(relay.reports.get(who)?.report.times ?? [], at, who.frequency)
      relay.reports.set(who, { voter: who, report: { createdAt: at, times, claims: isOpen ? OPEN : CLOSED } })
      who.lastReport = at
    }
    const due = monitors.filter(({ voter, from, phase }) => elapsed >= from && elapsed % voter.frequency === phase)
    for (const { voter } of due) voter.watched += voter.frequency
    for (const relay of world) {
      const isUp = !relay.down.some(([from, to]) => from * HOUR <= elapsed && elapsed < to * HOUR)
      for (const { voter, covers, says } of due) {
        if (covers(relay) && says(isUp) !== undefined) report(voter, relay, says(isUp))
      }
      if (!relay.isTor && at >= relay.dueAt) {
        const online = isUp && !(elapsed >= relay.shutsUsOutAt * HOUR)
        relay.failed = online ? undefined : { voter: own, at, since: relay.failed?.since ?? at }
        if (online) report(own, relay, true)
        const past = { dueAt: relay.dueAt, offlineSince: relay.failed?.since, wasEverOnline: true }
        relay.dueAt = nextCheckAt({ ...past, checkedAt: at, online }, TIMING, 0.5)
      }
      relay.wrong = decide(evidenceOf(relay), DEFAULT_POLICY, at).state.online === isUp ? 0 : relay.wrong + STEP
      // The first hours are for every monitor to be heard.
      if (elapsed > 8 * HOUR) worst[relay.name] = Math.max(worst[relay.name], relay.wrong / HOUR)
    }
    if (elapsed % (6 * HOUR) > 0) continue
    const records = recordsOf(voters, new Map(), at)
    const card = new Scorecard(at)
    for (const [who, record] of records) who.standing = record >= recordNeeded(records, at) ? 'established' : 'newcomer'
    for (const relay of world) card.add(evidenceOf(relay))
    for (const who of voters) Object.assign(who, card.scoresOf(who))
  }
  return worst
}

test.each([
  ['honest monitors', honest()],
  ['a liar with a long record among them', [...honest(), lying()]],
  ['fifty new keys among them', [...honest(), ...several(50, newKey)]],
])('over a week with %s, deaths and returns show within one of our intervals', (_, monitors) => {
  const { steady, 'on Tor': tor, ...changing } = simulate(monitors)
  expect(steady).toBe(0)
  expect(Object.entries(changing).filter(([, hours]) => hours > 1)).toEqual([])
  // Where we cannot look, it takes two missed rounds of the hourly monitors.
  expect(tor).toBeLessThanOrEqual(2.5)
})
