import { z } from 'zod'
import { DAY, now } from '../src/runtime/clock.js'
import { Problem } from '../src/runtime/problem.js'
import { leftOutSchema } from '../src/shapes/person.js'
import { typedFutureTime } from '../src/shapes/typed-input.js'
import { insertWatches, lockWatches, type WatchLoad, watchLoad } from '../src/store/jobs/watches.js'
import { defineJob, omittedSchema, relayInputs } from './define.js'

const MAX_RELAYS = 10
const MAX_DAYS = 30
const MOST = { own: 100, all: 20_000, relays: 2000, onHost: 20 }

/** New keys together get half of the room. */
function refuseBeyondLimits({ own, all, relays, onHost, isRegular }: WatchLoad): void {
  const share = isRegular ? 1 : 0.5
  if (own > MOST.own) {
    throw new Problem('rate-limited', `one key may have ${MOST.own} watches; cancel one with a kind 5 first`)
  }
  if (all > MOST.all * share || relays > MOST.relays * share || onHost > MOST.onHost) {
    throw new Problem('rate-limited', 'the bot watches as many relays as it will, in all or on that host')
  }
}

export const watchRelay = defineJob({
  name: 'watch-relay',
  kind: 5766,
  about: 'Watches relays, and sends partial feedback each time that one goes down or comes back.',
  lane: 'check',
  input: relayInputs(MAX_RELAYS),
  maxRelays: MAX_RELAYS,
  params: z.object({
    until: typedFutureTime
      .refine((until) => until > now(), 'write a time in the future, such as 7d')
      .refine((until) => until <= now() + MAX_DAYS * DAY + 600, `a watch lasts ${MAX_DAYS} days at most`)
      .optional()
      .describe(`When to stop; by default in a day, and in ${MAX_DAYS} at most`),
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
    const until = params.until ?? now() + DAY
    const checks = await Promise.all(urls.map((url) => monitor.check(url, { maxAge: 60, private: isPrivate, signal })))
    await db.sql.begin(async (sql) => {
      if (!(await lockWatches(sql, id))) return
      refuseBeyondLimits(await watchLoad(sql, id, customer, urls))
      await insertWatches(sql, id, until, checks)
    })
    const online = Object.fromEntries(checks.map((check) => [check.url, check.online]))
    return { watching: urls, until, online, omitted: omitted || undefined }
  },
})
