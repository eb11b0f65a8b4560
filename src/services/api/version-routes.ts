import { z } from '@hono/zod-openapi'
import type { Context } from '../../context.js'
import { oldVersion } from '../../people/list-versions.js'
import { oldVersionSchema } from '../../shapes/backup.js'
import { parseOrRefuse } from '../../shapes/parse-or-refuse.js'
import { typedEventId } from '../../shapes/typed-input.js'
import { type App, BAD_REQUEST, failure, json } from './replies.js'
import { signerOf, unauthorized } from './signed-request.js'

/** As the `recover` job with `id`, for one signature and at any size: a signer app is slow to decrypt a job's answer. */
export function addVersionRoutes(app: App, context: Context): void {
  app.openAPIRegistry.registerPath({
    method: 'get',
    path: '/archive/versions/{id}',
    summary: "An old version of one of your lists, with the newest and your relays. It needs the author's NIP-98 token",
    request: { params: z.object({ id: z.string().describe('A note, nevent or hex id') }) },
    responses: {
      200: json(oldVersionSchema, 'Both as they were signed'),
      400: BAD_REQUEST,
      401: failure('The token is missing, wrong, old or used'),
      404: failure("The archive has no such version of that key's"),
    },
  })
  app.get('/archive/versions/:id', async (c) => {
    const id = parseOrRefuse(typedEventId, c.req.param('id'), 'id: ')
    const signer = await signerOf(c, context)
    if ('reason' in signer) return unauthorized(c, signer.reason)
    return c.json(await oldVersion(context, signer.pubkey, id), 200, { 'Cache-Control': 'no-store' })
  })
}
