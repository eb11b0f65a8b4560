import { randomUUID } from 'node:crypto'
import { z } from '@hono/zod-openapi'
import type { Context } from '../../context.js'
import { clientAddress } from '../../net/client-address.js'
import { MAX_SEARCH_LENGTH } from '../../nostr/search/query.js'
import { typedInteger, typedList } from '../../shapes/typed-input.js'
import { SEARCH_LIMITS } from '../../store/search/searcher.js'
import { type App, BAD_REQUEST, failure, json } from './replies.js'

/** A form sends a field that was left empty. */
const unlessBlank = <Schema extends z.ZodType>(schema: Schema): z.ZodType<z.output<Schema> | undefined> =>
  z.preprocess((value) => (value === '' ? undefined : value), schema.optional()).optional()

const DEFAULT_LIMIT = 20

const query = z.object({
  q: z
    .string('give the words to look for')
    .max(MAX_SEARCH_LENGTH, `write ${MAX_SEARCH_LENGTH} characters at most`)
    .describe('The text, as in a NIP-50 search'),
  kinds: unlessBlank(typedList(typedInteger(0, 65_535), 100, 'kind')).describe('With commas between; 0 finds people'),
  limit: unlessBlank(typedInteger(1, SEARCH_LIMITS.page)).describe(`By default ${DEFAULT_LIMIT}`),
})

const event = z.object({
  id: z.string(),
  pubkey: z.string(),
  created_at: z.int(),
  kind: z.int(),
  tags: z.array(z.array(z.string())),
  content: z.string(),
  sig: z.string(),
})

export function addSearchRoute(app: App, { config, search }: Context): void {
  app.openapi(
    {
      method: 'get',
      path: '/archive/search',
      summary: 'Public events that match a text',
      request: { query },
      responses: {
        200: json(z.object({ events: z.array(event) }), 'Best first'),
        400: BAD_REQUEST,
        403: failure('Search is turned off, or this one is too costly'),
        429: failure('Too many searches are waiting'),
      },
    },
    async (c) => {
      const { q, kinds, limit = DEFAULT_LIMIT } = c.req.valid('query')
      const party = clientAddress(c.env.incoming, config.http.public_url !== null) ?? randomUUID()
      const events = await search.find({ text: q, kinds: kinds && new Set(kinds), limit }, { party })
      return c.json({ events }, 200)
    },
  )
}
