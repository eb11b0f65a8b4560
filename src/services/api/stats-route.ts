import { z } from '@hono/zod-openapi'
import type { Context } from '../../context.js'
import { archiveDaysSchema } from '../../shapes/archive-days.js'
import { typedInteger, typedTime } from '../../shapes/typed-input.js'
import { archiveDays, countSome, uncounted } from '../../store/archive/days.js'
import { type App, BAD_REQUEST, json } from './replies.js'

const DAYS = { usual: 90, most: 1000 }

const query = z.object({
  since: typedTime.optional(),
  until: typedTime.optional(),
  limit: typedInteger(1, DAYS.most)
    .optional()
    .describe(`So many of the newest days; by default ${DAYS.usual}, or with since ${DAYS.most}`),
})

export function addStatsRoute(app: App, { db }: Context): void {
  app.openapi(
    {
      method: 'get',
      path: '/archive/stats',
      summary: 'Public events by day and kind, and their authors, also for days that have rolled away',
      request: { query },
      responses: { 200: json(archiveDaysSchema, 'By the dates of the events'), 400: BAD_REQUEST },
    },
    async (c) => {
      const { since, until = Number.MAX_SAFE_INTEGER, limit } = c.req.valid('query')
      await countSome(db.sql)
      const span = { since: since ?? 0, until, limit: limit ?? (since === undefined ? DAYS.usual : DAYS.most) }
      return c.json({ days: await archiveDays(db.sql, span), uncounted: await uncounted(db.sql) }, 200)
    },
  )
}
