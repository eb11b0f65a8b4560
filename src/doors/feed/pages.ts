// A request names the one before it, and a page is what the earlier ones have not listed. So nothing is stored for
// paging, and no note comes twice or is skipped when the order changes in between.
import { isHex } from '../../nostr/event.js'
import type { Order } from '../../nostr/job-request.js'
import { Problem } from '../../runtime/problem.js'
import type { Sql } from '../../store/database.js'
import { loadJob, type StoredJob } from '../../store/jobs/jobs.js'
import type { Nip90Door } from '../nip90/door.js'

const MOST_PAGES = 50

export interface Place {
  /** When the first page was asked for. */
  at: number
  shown: Set<string>
  /** The feed ends here. */
  isPastEnd: boolean
  appRelays: string[]
}

function previousIn(order: Order | undefined): string | undefined {
  const named = order?.inputs
    .find(({ type }) => type === 'event' || type === 'job')
    ?.value.trim()
    .toLowerCase()
  if (named === undefined || isHex(named)) return named
  throw new Problem('invalid', 'input: for the next page, give the id of the last request as 64 hex digits')
}

/** Where in its feed the request with this id stands. */
export async function placeOf(sql: Sql, door: Pick<Nip90Door, 'orderIn' | 'resultIn'>, id: string): Promise<Place> {
  const asked = (await loadJob(sql, id)) as StoredJob
  const order = await door.orderIn(asked)
  const shown = new Set<string>()
  let [first, previous, pages] = [asked, previousIn(order), 1]
  for (; previous && pages <= MOST_PAGES; pages++) {
    const page = await loadJob(sql, previous)
    if (page?.customer !== asked.customer || page.door !== asked.door || page.name !== asked.name) {
      // Further back, pages have only been pruned.
      if (pages > 1) break
      throw new Problem('not-found', 'the input is no request of yours for this feed; ask for a new feed')
    }
    if (!page.answer) throw new Problem('unavailable', 'the page before this one is not made yet; try again')
    const tags = page.state === 'done' ? ((await door.resultIn(page, page.answer)) as string[][]) : []
    for (const [, note = ''] of tags) shown.add(note)
    first = page
    previous = previousIn(await door.orderIn(page))
  }
  return {
    at: Math.floor(first.receivedMs / 1000),
    shown,
    isPastEnd: pages > MOST_PAGES,
    appRelays: order?.relays ?? [],
  }
}
