import type { Feed } from '../../src/doors/feed/feed.js'
import { mostRespondedTo } from '../../src/store/feeds/responses.js'

export const network: Feed = {
  name: 'network',
  title: 'Liked by your follows',
  about:
    'What the people you follow are replying to, reposting, liking and zapping, from people you do not follow yet.',

  async *list(sql, { user, at }) {
    const known = new Set([user.pubkey, ...user.follows])
    for (const { id, author } of await mostRespondedTo(sql, user.follows, at)) if (!known.has(author)) yield id
  },
}
