import { z } from '@hono/zod-openapi'
import { bodyLimit } from 'hono/body-limit'
import type { Context } from '../../context.js'
import { type EventFilter, parseFilter } from '../../nostr/filter.js'
import { codeOf, Problem } from '../../runtime/problem.js'
import { NDJSON } from '../../shapes/event-chunks.js'
import { MAX_PLANNED, planQuerySchema, planSchema } from '../../shapes/relay-plan.js'
import { typedList, typedPubkey } from '../../shapes/typed-input.js'
import type { ApiParts } from './parts.js'
import { type App, BAD_REQUEST, errorBody, failure, json } from './replies.js'
import { DOWNLOAD_PATH, Downloads } from './sharing.js'
import { signerOf, unauthorized } from './signed-request.js'
import { addVersionRoutes } from './version-routes.js'

const EXAMPLE = '{"kinds":[1],"limit":100}'
/** About 3,900 authors or ids. */
const MAX_FILTER_BYTES = 2 ** 18
const TIMED_OUT = '57014'

function readFilter(text?: string): EventFilter {
  if (!text) throw new Problem('invalid', `filter: give a NIP-01 filter such as ${EXAMPLE}`)
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch {
    throw new Problem('invalid', `filter: it is not JSON; write a NIP-01 filter such as ${EXAMPLE}`)
  }
  const filter = parseFilter(value)
  if (typeof filter === 'string') throw new Problem('invalid', filter.replace(/^\w+/, 'filter'))
  return filter
}

/** The first piece is read before the status goes out. A later failure cuts the connection, so no part passes for the whole. */
async function streamOf(
  pieces: AsyncGenerator<string>,
  cut: (error: unknown) => void,
): Promise<ReadableStream<Uint8Array>> {
  let first: IteratorResult<string> | undefined = await pieces.next().catch((error) => {
    if (codeOf(error) !== TIMED_OUT) throw error
    throw new Problem('blocked', 'the filter is too costly; narrow it with since, until, authors or a tag')
  })
  return new ReadableStream({
    async pull(controller) {
      const next = first ?? (await pieces.next().catch(cut))
      first = undefined
      if (next?.done) controller.close()
      else if (next) controller.enqueue(Buffer.from(next.value))
    },
    cancel: async () => void (await pieces.return(undefined)),
  })
}

export function addArchiveRoutes(app: App, context: Context, parts: ApiParts): void {
  addVersionRoutes(app, context)
  const authors = typedList(typedPubkey, MAX_PLANNED).optional().describe('People, as npub or hex, with commas between')
  app.openapi(
    {
      method: 'get',
      path: '/relays/plan',
      summary: 'A few relays on which to read these people, as the plan-relays job',
      request: { query: planQuerySchema.extend({ authors }) },
      responses: {
        200: json(planSchema, 'The whole plan'),
        400: BAD_REQUEST,
        404: failure('The archive has no follow list of follows_of'),
      },
    },
    async (c) => {
      const { authors, ...query } = c.req.valid('query')
      if (!authors && !query.follows_of)
        throw new Problem('invalid', 'give people as authors, or a person as follows_of')
      return c.json(await parts.plan(authors ?? [], query), 200)
    },
  )

  const summary = "All matching events that the bot's relay would serve, newest first; with a NIP-98 token, to that key"
  const responses = {
    200: { description: 'One event a line', content: { [NDJSON]: { schema: z.string() } } },
    400: BAD_REQUEST,
    401: failure('The token is wrong, old or used'),
    403: failure('The filter is too costly'),
    429: failure('Too many downloads are open'),
  }
  app.openAPIRegistry.registerPath({
    method: 'get',
    path: DOWNLOAD_PATH,
    summary,
    request: { query: z.object({ filter: z.string().describe('A NIP-01 filter, as JSON') }) },
    responses,
  })
  app.openAPIRegistry.registerPath({
    method: 'post',
    path: DOWNLOAD_PATH,
    summary,
    request: { body: json(z.looseObject({}), 'A NIP-01 filter that is too long for a URL') },
    responses: { ...responses, 413: failure('The filter is too long') },
  })
  const downloads = new Downloads(context)
  const withinLimit = bodyLimit({
    maxSize: MAX_FILTER_BYTES,
    onError: (c) => c.json(errorBody('invalid', `the filter must be at most ${MAX_FILTER_BYTES} bytes`), 413),
  })
  app.on(['GET', 'POST'], DOWNLOAD_PATH, withinLimit, async (c) => {
    const posted = c.req.method === 'POST' ? Buffer.from(await c.req.arrayBuffer()) : undefined
    const wanted = readFilter(posted?.toString() ?? c.req.query('filter'))
    // Any other scheme is for a proxy in front.
    const isSigned = /^Nostr /i.test(c.req.header('Authorization') ?? '')
    const signer = isSigned ? await signerOf(c, context, posted) : undefined
    if (signer && 'reason' in signer) return unauthorized(c, signer.reason)
    const pieces = parts.backups.download(wanted, signer ? [signer.pubkey] : [])
    const body = await streamOf(downloads.share(pieces, c.env), (err) => {
      if (codeOf(err) !== TIMED_OUT && !c.env.incoming.socket.destroyed)
        context.supervisor.report('api', 'a download', err)
      c.env.outgoing.destroy()
    })
    return c.body(body, 200, {
      'Content-Type': NDJSON,
      'Content-Disposition': 'attachment; filename="events.jsonl"',
      'Cache-Control': 'no-store',
      // Without it the server reads ahead for a length, and takes a failure there for the end.
      'Transfer-Encoding': 'chunked',
    })
  })
}
