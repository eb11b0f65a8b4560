import type { Context } from '../../../context.js'
import { listedRelays, listOfRelays } from '../../../nostr/relay-list.js'
import { onePerServer } from '../../../nostr/relay-url.js'
import { validUrls } from '../../../people/list-search.js'
import { STRANGER } from '../../../store/archive/visibility.js'
import { listsNamingRelays } from '../../../store/backup/backups.js'
import type { NewRelay } from '../../../store/backup/standing-relays.js'
import { homeSpelling } from '../read-relay.js'

const MAX_RELAYS = 8

/** The person's write relays, one for each server; if they name none, `otherwise`. */
export async function relaysToTend(context: Context, author: string, otherwise: string[]): Promise<NewRelay[]> {
  const list = listOfRelays(await listsNamingRelays(context.db.sql, author, { pubkeys: [author] }))
  const mayDial = (url: string): boolean => !context.dialer.screen(url, homeSpelling(context, url) !== undefined)
  const listed = validUrls(list ? listedRelays(list, 'write').slice(0, 10 * MAX_RELAYS) : []).filter(mayDial)
  const urls = listed.length > 0 ? listed : otherwise.filter(mayDial)
  const open = await listsNamingRelays(context.db.sql, author, STRANGER)
  const namedInPublic = validUrls(open.flatMap((each) => listedRelays(each).slice(0, 10 * MAX_RELAYS)))
  return onePerServer(urls)
    .slice(0, MAX_RELAYS)
    .map((url) => ({ url, isListed: namedInPublic.includes(url) }))
}
