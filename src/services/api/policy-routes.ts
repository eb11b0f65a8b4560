import { z } from '@hono/zod-openapi'
import type { Context } from '../../context.js'
import { Problem } from '../../runtime/problem.js'
import { decodeText } from '../../runtime/text.js'
import { policyChangeSchema, policySchema } from '../../shapes/policy.js'
import type { ApiParts } from './parts.js'
import { type App, failure, json } from './replies.js'
import { signerOf, unauthorized } from './signed-request.js'

function parseBody(body: Uint8Array): unknown {
  try {
    return JSON.parse(decodeText(body))
  } catch {
    throw new Problem('invalid', 'the body must be JSON, such as {"quorum": 0.6}')
  }
}

export function addPolicyRoutes(app: App, context: Context, answers: ApiParts['answers']): void {
  const { config, log } = context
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
    const body = new Uint8Array(await c.req.arrayBuffer())
    const signer = await signerOf(c, context, body, config.admin.allowed_pubkeys)
    if ('reason' in signer) return unauthorized(c, signer.reason)
    const policy = await answers.setPolicy(parseBody(body))
    log.info({ by: signer.pubkey, policy }, 'the consensus policy was changed')
    return c.json({ success: true, policy, message: 'The policy is stored and in force' })
  })
}
