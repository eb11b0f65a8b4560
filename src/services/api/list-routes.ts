import { z } from '@hono/zod-openapi'
import type { Context } from '../../context.js'
import { now } from '../../runtime/clock.js'
import { relayFilterSchema, relayStatsSchema } from '../../shapes/relay-state.js'
import { typedInteger } from '../../shapes/typed-input.js'
import { selectStats, selectUrls } from '../../store/consensus/relay-search.js'
import { type App, BAD_REQUEST, json } from './replies.js'

const LISTS = {
  online: ['The relays that are online', { online: true }],
  offline: ['The relays that are offline', { online: false }],
  public: ['The online relays that are not known to want payment', { online: true, unlessPaid: true }],
  paid: ['The online relays that want payment', { online: true, free: false }],
} as const

const URLS = json(z.array(z.string()), 'URLs, the best attested first')

/** The counts, and the bare lists that programs written for nostr.watch's first API ask for. */
export function addListRoutes(app: App, { db }: Context): void {
  for (const [name, [summary, filter]] of Object.entries(LISTS)) {
    app.openapi({ method: 'get', path: `/v1/${name}`, summary, responses: { 200: URLS } }, async (c) =>
      c.json(await selectUrls(db.sql, filter, now()), 200),
    )
  }

  app.openapi(
    {
      method: 'get',
      path: '/v1/nip/{n}',
      summary: 'The online relays that support a NIP',
      request: { params: z.object({ n: typedInteger(0, 9999).describe('Such as 42') }) },
      responses: { 200: URLS, 400: BAD_REQUEST },
    },
    async (c) => c.json(await selectUrls(db.sql, { online: true, nips: [c.req.valid('param').n] }, now()), 200),
  )

  app.openapi(
    {
      method: 'get',
      path: '/relays/stats',
      summary: 'Relays counted by software, country, network and NIP, with the filters of /relays',
      request: { query: relayFilterSchema },
      responses: { 200: json(relayStatsSchema, 'The counts'), 400: BAD_REQUEST },
    },
    async (c) => c.json(await selectStats(db.sql, c.req.valid('query'), now()), 200),
  )
}
