import { OpenAPIHono, z } from '@hono/zod-openapi'
import type { MiddlewareHandler } from 'hono'
import { bodyLimit } from 'hono/body-limit'
import { cors } from 'hono/cors'
import { Histogram } from 'prom-client'
import type { Context } from '../../context.js'
import { holdsNsec } from '../../nostr/secret-keys.js'
import { VERSION } from '../../runtime/package.js'
import { Problem } from '../../runtime/problem.js'
import { healthReportSchema } from '../../shapes/bot-status.js'
import { describeIssues } from '../../shapes/typed-input.js'
import { addArchiveRoutes } from './archive-routes.js'
import { addConsensusRoutes } from './consensus-routes.js'
import { addFeedRoute } from './feed-route.js'
import { addListRoutes } from './list-routes.js'
import { addManagement, RELAY_PATHS } from './management.js'
import { addPage } from './page.js'
import type { ApiParts } from './parts.js'
import { addPeopleRoute } from './people-route.js'
import { addPolicyRoutes } from './policy-routes.js'
import { type App, errorBody, errorReply, json } from './replies.js'
import { addSearchRoute } from './search-route.js'
import { byTimeUsed, DOWNLOAD_PATH } from './sharing.js'
import { addStatsRoute } from './stats-route.js'
import { addDetailRoutes, addSummaryRoute } from './status-routes.js'

const MAX_BODY_BYTES = 16_384
const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  // A list that its author has signed anew goes from the page to their own relays.
  "connect-src 'self' wss: ws:",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ')

function observed({ metrics }: Context): MiddlewareHandler {
  const durations = new Histogram({
    name: 'relaysonde_http_request_duration_seconds',
    help: 'HTTP requests, by route and status',
    labelNames: ['route', 'status'],
    buckets: [0.005, 0.025, 0.1, 0.5, 2.5],
    registers: [metrics],
  })
  return async (c, next) => {
    const done = durations.startTimer()
    c.header('Content-Security-Policy', CONTENT_SECURITY_POLICY)
    c.header('X-Content-Type-Options', 'nosniff')
    c.header('Referrer-Policy', 'no-referrer')
    await next()
    // The pattern and not the path, which a stranger could vary without end.
    done({ route: c.req.routePath, status: c.res.status })
  }
}

/** Before any route can quote it in an error. */
const refuseSecretKeys: MiddlewareHandler = (c, next) => {
  if (!holdsNsec(c.req.url)) return next()
  throw new Problem('invalid', 'the URL holds a secret key; give it to no bot or page, and write your npub instead')
}

/** The port opens first, and after an upgrade no event may go out before its audience is settled. */
function whenReady(parts: ApiParts): MiddlewareHandler {
  return (_, next) => {
    if (parts.health().ready) return next()
    throw new Problem('unavailable', 'the bot is starting, or its database does not answer; try again shortly')
  }
}

/** Routes that need no database, so that they answer while it is down or busy. */
function addProcessRoutes(app: App, { config, metrics }: Context, parts: ApiParts): void {
  app.openapi(
    {
      method: 'get',
      path: '/health',
      summary: 'This process and its components',
      responses: {
        200: json(healthReportSchema, 'Jobs can be served'),
        503: json(healthReportSchema, 'Jobs cannot be served yet'),
      },
    },
    (c) => {
      const { ready, body } = parts.health()
      return ready ? c.json(body, 200) : c.json(body, 503)
    },
  )
  app.openapi(
    {
      method: 'get',
      path: '/metrics',
      summary: 'Prometheus metrics of this process',
      responses: { 200: { description: 'The text format', content: { 'text/plain': { schema: z.string() } } } },
    },
    async (c) => c.text(await metrics.metrics(), 200, { 'Content-Type': metrics.contentType }),
  )
  let document: object | undefined
  app.get('/openapi.json', (c) => {
    document ??= app.getOpenAPI31Document({
      openapi: '3.1.0',
      info: { title: 'Relaysonde', version: VERSION, description: 'What relay monitors agree on, and how this bot is' },
      servers: [{ url: config.http.public_url?.replace(/\/+$/, '') ?? '/' }],
    })
    return c.json(document)
  })
  app.on('GET', ['/', '/plain'], async (c, next) => {
    c.header('Vary', 'Accept', { append: true })
    if (!c.req.header('Accept')?.includes('application/nostr+json')) return await next()
    // NIP-11 wants these on the document itself, and not only on a preflight.
    return c.body(JSON.stringify(parts.relay.document(c.req.path)), 200, {
      'Content-Type': 'application/nostr+json',
      'Access-Control-Allow-Headers': '*',
      'Access-Control-Allow-Methods': 'GET, HEAD',
    })
  })
}

export function createApp(context: Context, parts: ApiParts): App {
  const app: App = new OpenAPIHono({
    strict: false,
    defaultHook: (result) => {
      if (!result.success) throw new Problem('invalid', describeIssues(result.error))
    },
  })
  app.onError((error, c) => errorReply(error, c, context.supervisor))
  app.notFound((c) => c.json(errorBody('not-found', 'no such route or method; GET /openapi.json lists them'), 404))
  app.use(observed(context))
  app.use(refuseSecretKeys)
  // Relay panels are pages of another origin.
  app.on('OPTIONS', RELAY_PATHS, cors({ allowMethods: ['GET', 'HEAD', 'POST'], maxAge: 86_400 }))
  app.on(['POST', 'OPTIONS'], DOWNLOAD_PATH, cors({ allowMethods: ['GET', 'HEAD', 'POST'], maxAge: 86_400 }))
  app.on(['GET', 'OPTIONS'], '*', cors({ allowMethods: ['GET', 'HEAD'], maxAge: 86_400 }))
  app.put(
    '*',
    bodyLimit({
      maxSize: MAX_BODY_BYTES,
      onError: (c) => c.json(errorBody('invalid', `the body must be at most ${MAX_BODY_BYTES} bytes`), 413),
    }),
  )
  addProcessRoutes(app, context, parts)
  addPage(app)
  addSummaryRoute(app, context, parts)
  app.use('/archive/*', whenReady(parts))
  app.use('/relays/plan', whenReady(parts))
  // Searches wait in a line of their own.
  addSearchRoute(app, context)
  addPeopleRoute(app, context)
  app.get('*', byTimeUsed(context))
  addDetailRoutes(app, context, parts.answers)
  addConsensusRoutes(app, parts.answers)
  addListRoutes(app, context)
  addStatsRoute(app, context)
  addFeedRoute(app, context)
  addArchiveRoutes(app, context, parts)
  addPolicyRoutes(app, context, parts.answers)
  addManagement(app, context)
  return app
}
