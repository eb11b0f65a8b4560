import { z } from 'zod'
import { isSameServer } from '../src/nostr/relay-url.js'
import { DAY, now } from '../src/runtime/clock.js'
import { Problem } from '../src/runtime/problem.js'
import { bullets, relayName, utcDay, utcTime } from '../src/runtime/wording.js'
import { firstAlerts } from '../src/services/watches/alerts.js'
import { leftOutSchema } from '../src/shapes/person.js'
import { typedFutureTime, typedWord } from '../src/shapes/typed-input.js'
import { insertWatches, lockWatches, type WatchLoad, watchLoad } from '../src/store/jobs/watches.js'
import { defineJob, omittedSchema, relayInputs } from './define.js'

const MAX_RELAYS = 10
/** By `notify`. */
const DAYS = { feedback: { usual: 1, most: 30 }, dm: { usual: 365, most: 366 } }
const MOST = { own: 100, all: 20_000, relays: 2000, onHost: 20 }

/** New keys together get half of the room. */
function refuseBeyondLimits({ own, all, relays, onHost, isRegular }: WatchLoad): void {
  const share = isRegular ? 1 : 0.5
  if (own > MOST.own) {
    throw new Problem('rate-limited', `one key may have ${MOST.own} watches; end one first`)
  }
  if (all > MOST.all * share || relays > MOST.relays * share || onHost > MOST.onHost) {
    throw new Problem('rate-limited', 'the bot watches as many relays as it will, in all or on that host')
  }
}

export const watchRelay = defineJob({
  name: 'watch-relay',
  kind: 5766,
  about: 'Watches relays, and tells when one goes down or comes back: as partial feedback, or by direct message.',
  lane: 'check',
  input: relayInputs(MAX_RELAYS),
  maxRelays: MAX_RELAYS,
  params: z
    .object({
      until: typedFutureTime
        .refine((until) => until > now(), 'write a time in the future, such as 7d')
        .optional()
        .describe('When to stop; by default in a day, and in 30 at most. With notify=dm, in a year'),
      notify: typedWord(['feedback', 'dm']).default('feedback').describe('dm also sends alerts by direct message'),
    })
    .superRefine(({ until = 0, notify }, context) => {
      const message = `a watch lasts ${DAYS[notify].most} days at most`
      if (until > now() + DAYS[notify].most * DAY + 600) context.addIssue({ code: 'custom', path: ['until'], message })
    }),
  result: z.object({
    watching: z.array(z.string()),
    until: z.int(),
    online: z.record(z.string(), z.boolean().nullable()).describe('By URL, as the watch begins'),
    omitted: omittedSchema,
    leftOut: leftOutSchema,
  }),

  precheck: async ({ id, customer, input }, { db }) => refuseBeyondLimits(await watchLoad(db.sql, id, customer, input)),

  targets: (urls) => urls.map((url) => ({ url, sharedAs: url })),

  async run({ id, customer, input: urls, params, omitted, isPrivate, signal }, { monitor, db }) {
    const until = params.until ?? now() + DAYS[params.notify].usual * DAY
    const checks = await Promise.all(urls.map((url) => monitor.check(url, { maxAge: 60, private: isPrivate, signal })))
    const watches = checks.map((check) => {
      const { url, online, checkedAt } = check
      return { url, online, checkedAt, alerts: params.notify === 'dm' ? firstAlerts(check, until) : null }
    })
    await db.sql.begin(async (sql) => {
      if (!(await lockWatches(sql, id))) return
      refuseBeyondLimits(await watchLoad(sql, id, customer, urls))
      await insertWatches(sql, id, until, watches)
    })
    const online = Object.fromEntries(checks.map((check) => [check.url, check.online]))
    return { watching: urls, until, online, omitted: omitted || undefined }
  },

  example: ['watch relay.example.com', 'I write when it goes down, comes back, or its certificate runs out'],
  messageParams: { notify: 'dm' },
  say({ watching, until, online }, { reachedBy }) {
    const state = (url: string): string =>
      online[url] ? 'online' : online[url] === false ? 'offline' : 'state unknown'
    const soleWay = watching.find((url) => reachedBy.length > 0 && reachedBy.every((way) => isSameServer(way, url)))
    return [
      `I am watching until ${until - now() > 7 * DAY ? utcDay(until) : utcTime(until)}:`,
      ...bullets(
        watching.map((url) => `${relayName(url)} (${state(url)} now)`),
        MAX_RELAYS,
      ),
      'I will write when a relay goes down or comes back, and a week before its certificate expires. To stop, write "unwatch".',
      soleWay &&
        `⚠️ You get messages only through ${relayName(soleWay)}. Its alerts will also go to your other relays and to mine, but to be sure of them, add a second message relay in your app.`,
    ]
  },
})
