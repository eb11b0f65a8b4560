import type { Feed } from '../../src/doors/feed/feed.js'
import { bestRanked, mostRespondedTo } from '../../src/store/feeds/responses.js'

/** Rank falls steeply, so those further down would hardly change the order. */
const RESPONDERS = 20_000

export const popular: Feed = {
  name: 'popular',
  title: 'Popular with real people',
  about: 'What well-followed people are replying to, reposting, liking and zapping. Fresh keys count for nothing.',
  needsRank: true,
  isSameForAll: true,

  async *list(sql, { at }) {
    const notes = await mostRespondedTo(sql, await bestRanked(sql, RESPONDERS), at)
    for (const { id, authorRank } of notes) if (authorRank > 0) yield id
  },
}
