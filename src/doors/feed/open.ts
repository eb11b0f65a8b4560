import type { Context } from '../../context.js'
import type { Signer } from '../../nostr/signer.js'
import type { Background } from '../../runtime/background.js'
import { Problem } from '../../runtime/problem.js'
import { suggest } from '../../runtime/suggest.js'
import { feedStates, saveFeedStates } from '../../store/feeds/states.js'
import type { Nip90Door, Nip90Parts } from '../nip90/door.js'
import { FeedAnnouncer } from './announcer.js'
import { FeedDoor, type KeyedFeed } from './door.js'
import type { Feed } from './feed.js'

const TEND_MS = 3000

interface Parts extends Pick<Nip90Parts<unknown>, 'gate' | 'relays' | 'sender'> {
  known: readonly Feed[]
  keyNamed(name: string): Promise<Signer>
}

/** Gives the door of the feeds in `dvm.feeds`, and tends them until the background stops. */
export async function openFeeds(
  context: Context,
  { known, keyNamed, ...parts }: Parts,
  background: Background,
): Promise<Nip90Door<unknown>> {
  const { config, db } = context
  const keyed = async (feed: Feed): Promise<KeyedFeed> => ({ feed, signer: await keyNamed(`feed-${feed.name}`) })
  const names = known.map(({ name }) => name)
  const unknown = config.dvm.feeds.find((name) => !names.includes(name))
  if (unknown) throw new Problem('invalid', `dvm.feeds: there is no feed "${unknown}"; ${suggest(unknown, names)}`)
  const chosen = known.filter(({ name }) => config.dvm.feeds.includes(name))
  const door = new FeedDoor(context, await Promise.all(chosen.map(keyed)), parts, background)
  const announcer = new FeedAnnouncer(context, door.offered)

  const before = await feedStates(db.sql)
  const dropped = known.filter((feed) => !chosen.includes(feed) && before.some(({ name }) => name === feed.name))
  for (const feed of dropped) await announcer.withdraw(await keyed(feed))
  if (chosen.length === 0) {
    if (before.length > 0) await saveFeedStates(db.sql, [])
    return door.nip90
  }
  await announcer.tend()
  background.loop({ name: 'announcing feeds', everyMs: TEND_MS, firstAfterMs: TEND_MS, step: () => announcer.tend() })
  const keepFresh = async (): Promise<void> => {
    for (const { feed } of announcer.announced) if (feed.isSameForAll) await door.listings.keepFresh(feed)
  }
  background.loop({ name: 'making common feeds', everyMs: TEND_MS, step: keepFresh })
  return door.nip90
}
