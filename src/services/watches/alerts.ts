// What a watcher by direct message is told, and when.
import { DAY, HOUR, MINUTE } from '../../runtime/clock.js'
import { plural, relayName, span, utcDay, utcTime } from '../../runtime/wording.js'
import type { Check } from '../../shapes/check.js'
import type { Alerts } from '../../store/jobs/watches.js'

const NOTICE_SECONDS = 7 * DAY
/** Changes that follow each other within this time are one run. The third of a run is the last that is told singly. */
const STEADY_SECONDS = HOUR
const FLAPPING = 3
const SUMMARY_SECONDS = 6 * HOUR
/** An outage this long is told also in the middle of a run. */
const OUTAGE_SECONDS = 15 * MINUTE
/** Whoever asked for a shorter watch knows when it ends. */
const REMINDED_ABOVE_SECONDS = 30 * DAY

type Look = Pick<Check, 'online' | 'checkedAt' | 'errors' | 'tls'>

export interface Told {
  alerts: Alerts
  /** Empty when there is nothing to say. */
  lines: string[]
}

const causeOf = ({ errors }: Look): string => errors.open ?? 'it does not answer'
const roughly = (seconds: number): string => span(seconds < MINUTE ? seconds : Math.round(seconds / MINUTE) * MINUTE)

export function firstAlerts(look: Look, until: number): Alerts {
  const { online, checkedAt } = look
  return {
    online,
    since: checkedAt,
    cause: causeOf(look),
    run: 0,
    toldOnline: online,
    toldAt: checkedAt,
    untoldOutages: 0,
    hasUntold: false,
    isReminderDue: until - checkedAt > REMINDED_ABOVE_SECONDS,
  }
}

const told = (alerts: Alerts, at: number, lines: string[]): Told => ({
  alerts: { ...alerts, toldOnline: alerts.online, toldAt: at, untoldOutages: 0, hasUntold: false },
  lines,
})

const stateOf = (name: string, { online, since, cause }: Alerts): string[] =>
  online
    ? [`✅ ${name} has been up since ${utcTime(since)}.`]
    : [`❌ ${name} is down.`, `Since: ${utcTime(since)}`, `Cause: ${cause}`]

function change(name: string, before: Alerts, look: Look, at: number): Told {
  const lasted = Math.max(0, look.checkedAt - before.since)
  const run = lasted < STEADY_SECONDS || before.hasUntold ? before.run + 1 : 1
  const alerts = { ...before, online: look.online, since: look.checkedAt, cause: causeOf(look), run }
  if (run > FLAPPING) {
    return {
      alerts: { ...alerts, hasUntold: true, untoldOutages: before.untoldOutages + Number(!look.online) },
      lines: [],
    }
  }
  // A relay that was down when the watch began had been so for longer.
  const away = `${before.run === 0 ? 'more than' : 'about'} ${roughly(lasted)}`
  const news = look.online && before.online === false ? [`✅ ${name} is back, after ${away}.`] : stateOf(name, alerts)
  const outlook =
    run === FLAPPING ? ['It keeps coming and going, so until it is steady I will only send summaries.'] : []
  return told(alerts, at, [...news, ...outlook])
}

function summary(name: string, alerts: Alerts, at: number): Told {
  const { online, since, toldOnline, toldAt, untoldOutages, hasUntold } = alerts
  const isOutage = !online && toldOnline && at - since >= OUTAGE_SECONDS
  const isDue = isOutage || at - since >= STEADY_SECONDS || at - toldAt >= SUMMARY_SECONDS
  if (!hasUntold || !isDue) return { alerts, lines: [] }
  const outages = untoldOutages > 0 ? [`Since I last wrote, it went down ${plural(untoldOutages, 'time')}.`] : []
  return told(alerts, at, [...stateOf(name, alerts), ...outages])
}

/** After a look at a watched relay. `look` is undefined if none could be taken. */
export function nextAlerts(
  before: Alerts,
  watch: { url: string; until: number },
  look: Look | undefined,
  at: number,
): Told {
  const name = relayName(watch.url)
  const hasChanged = look && look.online !== null && look.online !== before.online
  const first = hasChanged ? change(name, before, look, at) : { alerts: before, lines: [] }
  let { alerts, lines } = first.lines.length > 0 ? first : summary(name, first.alerts, at)

  const expiresAt = look?.tls?.expiresAt
  if (expiresAt && expiresAt > at && expiresAt - at <= NOTICE_SECONDS && expiresAt !== alerts.toldExpiry) {
    alerts = { ...alerts, toldExpiry: expiresAt }
    lines = [...lines, `⚠️ The certificate of ${name} expires in ${roughly(expiresAt - at)}, on ${utcTime(expiresAt)}.`]
  }
  if (alerts.isReminderDue && watch.until - at <= NOTICE_SECONDS) {
    alerts = { ...alerts, isReminderDue: false }
    lines = [...lines, `My watch of ${name} ends on ${utcDay(watch.until)}. Write "watch ${name}" for another year.`]
  }
  return { alerts, lines }
}
