import { z } from '@hono/zod-openapi'
import { Problem } from '../../runtime/problem.js'
import type { Analytics, Monitor } from '../../shapes/monitor-list.js'
import { analyticsSchema, monitorListSchema, monitorQuerySchema, monitorSchema } from '../../shapes/monitor-list.js'
import { relayListSchema, relayQuerySchema, relayReportSchema, reportQuerySchema } from '../../shapes/relay-state.js'
import { typedInteger, typedPubkey } from '../../shapes/typed-input.js'
import type { ApiParts } from './parts.js'
import { type App, BAD_REQUEST, failure, json } from './replies.js'

const params = z.object({ pubkey: typedPubkey.describe('npub or hex') })
const refusals = { 400: BAD_REQUEST, 404: failure('No such monitor') }

export function addConsensusRoutes(app: App, answers: ApiParts['answers']): void {
  async function oneMonitor(pubkey: string): Promise<{ monitor: Monitor; analytics: Analytics }> {
    const list = await answers.listMonitors({ pubkey, limit: 1, offset: 0 })
    const [monitor, analytics] = [list.monitors[0], list.analytics[0]]
    if (monitor && analytics) return { monitor, analytics }
    throw new Problem('not-found', `no monitor with the key ${pubkey} has been heard; GET /monitors lists them`)
  }

  app.openapi(
    {
      method: 'get',
      path: '/monitors',
      summary: 'The monitors with their scores, as the list-monitors job',
      request: { query: monitorQuerySchema },
      responses: { 200: json(monitorListSchema, 'One page'), 400: BAD_REQUEST },
    },
    async (c) => c.json(await answers.listMonitors(c.req.valid('query')), 200),
  )

  // Before /monitors/{pubkey}, which would take "analytics" for a key.
  app.openapi(
    {
      method: 'get',
      path: '/monitors/analytics',
      summary: "Every monitor's scores",
      request: { query: monitorQuerySchema.extend({ limit: typedInteger(1, 1000).default(1000) }) },
      responses: { 200: json(z.array(analyticsSchema), 'Most recently seen first'), 400: BAD_REQUEST },
    },
    async (c) => c.json((await answers.listMonitors(c.req.valid('query'))).analytics, 200),
  )

  app.openapi(
    {
      method: 'get',
      path: '/monitors/{pubkey}',
      summary: 'One monitor with its scores',
      request: { params },
      responses: { 200: json(z.object({ monitor: monitorSchema, analytics: analyticsSchema }), 'Found'), ...refusals },
    },
    async (c) => c.json(await oneMonitor(c.req.valid('param').pubkey), 200),
  )

  app.openapi(
    {
      method: 'get',
      path: '/monitors/{pubkey}/analytics',
      summary: "One monitor's scores",
      request: { params },
      responses: { 200: json(analyticsSchema, 'Found'), ...refusals },
    },
    async (c) => c.json((await oneMonitor(c.req.valid('param').pubkey)).analytics, 200),
  )

  app.openapi(
    {
      method: 'get',
      path: '/relays',
      summary: 'Relays by what the monitors agree on, as the find-relays job',
      request: { query: relayQuerySchema },
      responses: { 200: json(relayListSchema, 'One page'), 400: BAD_REQUEST },
    },
    async (c) => c.json(await answers.findRelays(c.req.valid('query')), 200),
  )

  app.openapi(
    {
      method: 'get',
      path: '/relays/state',
      summary: "One relay's agreed state, uptime and history, as the relay-report job",
      request: { query: reportQuerySchema },
      responses: {
        200: json(relayReportSchema, 'Found'),
        400: BAD_REQUEST,
        404: failure('Neither this bot nor another monitor has checked it'),
      },
    },
    async (c) => c.json(await answers.relayReport(c.req.valid('query')), 200),
  )
}
