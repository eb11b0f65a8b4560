import { expect, test } from 'vitest'
import { DAY, HOUR, MINUTE } from '../../../src/runtime/clock.js'
import { firstAlerts, nextAlerts } from '../../../src/services/watches/alerts.js'

const START = 1_767_225_600
const STEP = 5 * MINUTE

/** Looks every five minutes at a relay whose state `at` gives by the minute. Gives [minute, text] of each message. */
function watch(minutes, at, days = 365) {
  const watched = { url: 'wss://a.example.com/', until: START + days * DAY }
  const look = (time) => ({ checkedAt: time, errors: { open: 'refused' }, tls: null, ...at((time - START) / MINUTE) })
  let alerts = firstAlerts(look(START), watched.until)
  const messages = []
  for (let time = START + STEP; time <= START + minutes * MINUTE; time += STEP) {
    const next = nextAlerts(alerts, watched, look(time), time)
    alerts = JSON.parse(JSON.stringify(next.alerts))
    if (next.lines.length > 0) messages.push([(time - START) / MINUTE, next.lines.join(' ')])
  }
  return messages
}

test('an outage is told with its time and cause, and its end with its length; no verdict changes nothing', () => {
  const state = (minute) => ({ online: minute % 20 === 5 ? null : minute < 10 || minute >= 100 })
  expect(watch(300, state)).toEqual([
    [10, '❌ a.example.com is down. Since: 1 Jan 2026, 00:10 UTC Cause: refused'],
    [100, '✅ a.example.com is back, after about 1.5 hours.'],
  ])
})

test('a relay that was down at the start was away for longer than is known', () => {
  expect(watch(60, (minute) => ({ online: minute >= 20 }))).toEqual([
    [20, '✅ a.example.com is back, after more than 20 minutes.'],
  ])
})

test('a relay that flaps for half a day gives summaries, and single alerts again once it was steady', () => {
  const messages = watch(1500, (minute) => ({ online: minute < 720 ? minute % 10 === 0 : minute !== 1200 }))
  expect(messages.map(([minute]) => minute)).toEqual([5, 10, 15, 375, 735, 1200, 1205])
  expect(messages[2][1]).toMatch(/is down.*only send summaries/)
  expect(messages[3][1]).toMatch(/is down.* it went down 36 times\.$/)
  expect(messages[4][1]).toMatch(/has been up since 1 Jan 2026, 12:00 UTC/)
})

test('a lasting outage is told in the middle of flapping', () => {
  const messages = watch(200, (minute) => ({ online: minute < 30 && minute % 10 === 5 }))
  expect(messages.slice(3)).toEqual([[45, expect.stringMatching(/is down. Since: 1 Jan 2026, 00:30 UTC/)]])
})

test('each certificate is warned of once, a week before it expires', () => {
  const tls = (minute) => ({ expiresAt: START + 7 * DAY + (minute < 100 ? 1 : 3) * HOUR })
  expect(watch(300, (minute) => ({ online: true, tls: tls(minute) }))).toEqual([
    [60, '⚠️ The certificate of a.example.com expires in 7 days, on 8 Jan 2026, 01:00 UTC.'],
    [180, expect.stringContaining('03:00 UTC')],
  ])
})

test('a long watch is reminded of its end once, and a short one is not', () => {
  const online = () => ({ online: true })
  expect(watch(40 * 1440, online, 40)).toEqual([
    [33 * 1440, 'My watch of a.example.com ends on 10 Feb 2026. Write "watch a.example.com" for another year.'],
  ])
  expect(watch(8 * 1440, online, 8)).toEqual([])
})
