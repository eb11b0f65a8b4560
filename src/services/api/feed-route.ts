import { publicRelayUrl } from '../../config/public-relay.js'
import type { Context } from '../../context.js'
import { feedListSchema } from '../../shapes/feeds.js'
import { feedStates } from '../../store/feeds/states.js'
import { signingProgress } from '../../store/people/assertions.js'
import { type App, json } from './replies.js'

export function addFeedRoute(app: App, { config, db }: Context): void {
  app.openapi(
    {
      method: 'get',
      path: '/feeds',
      summary: 'The feeds that apps can ask for, and the key that signs ranks',
      responses: { 200: json(feedListSchema, 'Those in dvm.feeds') },
    },
    async (c) => {
      const [feeds, signed] = await Promise.all([feedStates(db.sql), signingProgress(db.sql)])
      return c.json({ feeds, relay: publicRelayUrl(config) ?? null, rankKey: signed?.key ?? null }, 200)
    },
  )
}
