import type { Socket } from 'node:net'
import { z } from '@hono/zod-openapi'
import { checkHttpAuth, TOKEN_WINDOW_SECONDS } from '../../nostr/http-auth.js'
import { hostOf } from '../../nostr/relay-url.js'
import { now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { decodeText } from '../../runtime/text.js'
import { policyChangeSchema, policySchema } from '../../shapes/policy.js'
import { useToken } from '../../store/housekeeping/used-tokens.js'
import type { Context } from '../context.js'
import type { ApiParts } from './parts.js'
import { type App, errorBody, failure, json } from './replies.js'

/**
 * The URLs that a token for this request may name. The Host header is the sender's to choose, so it counts only when it
 * names this machine: otherwise a token meant for another server could be brought here.
 */
function urlsOf(requestUrl: string, socket: Socket, { host, public_url }: Context['config']['http']): string[] {
  const { pathname, search } = new URL(requestUrl)
  const local = socket.localAddress?.replace(/^::ffff:/, '') ?? host
  const isOurs = [local, host, 'localhost', '127.0.0.1', '::1'].includes(hostOf(requestUrl))
  const direct = `http://${local.includes(':') ? `[${local}]` : local}:${socket.localPort}${pathname}${search}`
  const proxied = public_url ? [`${public_url.replace(/\/+$/, '')}${pathname}${search}`] : []
  return [...proxied, isOurs ? requestUrl : direct]
}

function parseBody(body: Uint8Array): unknown {
  try {
    return JSON.parse(decodeText(body))
  } catch {
    throw new Problem('invalid', 'the body must be JSON, such as {"quorum": 0.6}')
  }
}

export function addPolicyRoutes(app: App, { config, db, log }: Context, answers: ApiParts['answers']): void {
  app.openapi(
    {
      method: 'get',
      path: '/policy',
      summary: 'The rules of consensus',
      responses: { 200: json(z.object({ policy: policySchema }), 'The policy in force') },
    },
    async (c) => c.json({ policy: await answers.policy() }, 200),
  )

  app.openAPIRegistry.registerComponent('securitySchemes', 'nip98', {
    type: 'apiKey',
    in: 'header',
    name: 'Authorization',
    description: '"Nostr " and a kind 27235 event in base64, signed by one of admin.allowed_pubkeys',
  })
  // Described here and served below, because the token is checked against the raw body before that is parsed.
  app.openAPIRegistry.registerPath({
    method: 'put',
    path: '/policy',
    summary: 'Change some of the rules, with effect at once',
    security: [{ nip98: [] }],
    request: { body: json(policyChangeSchema, 'The fields to change') },
    responses: {
      200: json(z.object({ success: z.literal(true), policy: policySchema, message: z.string() }), 'Stored'),
      400: failure('A field is unknown or out of range, or the weights do not sum to 1'),
      401: failure('The token is missing, wrong, old or used'),
      403: failure('The key is not in admin.allowed_pubkeys'),
    },
  })
  app.put('/policy', async (c) => {
    const unauthorized = (reason: string): Response =>
      c.json(errorBody('unauthorized', reason), 401, { 'WWW-Authenticate': 'Nostr' })
    const body = new Uint8Array(await c.req.arrayBuffer())
    const urls = urlsOf(c.req.url, c.env.incoming.socket, config.http)
    const verdict = checkHttpAuth(c.req.header('Authorization'), { urls, method: 'PUT', body }, now())
    if (!verdict.ok) return unauthorized(verdict.reason)
    const { pubkey, sig, created_at } = verdict.event
    if (!config.admin.allowed_pubkeys.includes(pubkey)) {
      throw new Problem('restricted', `the key ${pubkey} is not in admin.allowed_pubkeys`)
    }
    // By signature, since two honest tokens made in one second can share an id. Kept longer for clocks that differ.
    if (!(await useToken(db.sql, sig, created_at + 10 * TOKEN_WINDOW_SECONDS, now()))) {
      return unauthorized('this token was used before; sign a new one')
    }
    const policy = await answers.setPolicy(parseBody(body))
    log.info({ by: pubkey, policy }, 'the consensus policy was changed')
    return c.json({ success: true, policy, message: 'The policy is stored and in force' })
  })
}
