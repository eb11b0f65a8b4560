import type { Config } from '../../config/schema.js'
import type { Dialer } from '../../net/dialer.js'
import { DialFailure } from '../../net/failure.js'
import { httpGet } from '../../net/http.js'
import { DAY, pause } from '../../runtime/clock.js'
import { listPage } from './found-urls.js'

const MAX_LIST_BYTES = 16 * 2 ** 20
const MAX_LIST_ENTRIES = 100_000
const MAX_PAGES = 2000
/** A source may fail this often in a row before any cycle passes it over. */
const FREE_FAILURES = 2
const MAX_REST = 7 * DAY

export type ListSource = Config['finder']['api']['sources'][number]

export interface List {
  urls: string[]
  /** Why there are none, or not all. */
  trouble?: string
}

/** Seconds for which a source is left alone after so many failures in a row. */
export function restAfter(failures: number, interval: number): number {
  return failures <= FREE_FAILURES ? 0 : Math.min(interval * 2 ** (failures - FREE_FAILURES), MAX_REST)
}

/** All of a list, page by page if it states a `total`. */
export async function fetchList(
  dialer: Dialer,
  source: ListSource,
  { delayMs, signal }: { delayMs: number; signal: AbortSignal },
): Promise<List> {
  const address = new URL(source.url)
  let urls: string[] = []
  let previous: string | undefined
  const cutShort = (reason: string): List => ({
    urls,
    trouble: urls.length > 0 ? `after ${urls.length} entries, ${reason}` : reason,
  })
  for (let pages = 0; pages < MAX_PAGES; pages++) {
    const body = await httpGet(dialer, address.href, {
      trusted: true,
      signal,
      accept: 'application/json',
      maxBytes: MAX_LIST_BYTES,
      timeoutMs: source.timeout * 1000,
    })
    if (body instanceof DialFailure) return cutShort(body.message)
    const page = listPage(body)
    if (!page) return cutShort('the reply is neither a JSON list nor {"relays": [...]}')
    if (urls.length + page.urls.length > MAX_LIST_ENTRIES)
      return cutShort(`it has more than ${MAX_LIST_ENTRIES} entries`)
    const entries = page.urls.join()
    if (entries === previous) return cutShort('it gave the same page again for another offset')
    previous = entries
    urls = urls.concat(page.urls)

    const next = (Number(address.searchParams.get('offset')) || 0) + page.urls.length
    if (next >= (page.total ?? 0)) return { urls }
    if (page.urls.length === 0) return cutShort(`it ended short of its total of ${page.total}`)
    address.searchParams.set('offset', String(next))
    await pause(delayMs, signal)
  }
  return cutShort(`it has more than ${MAX_PAGES} pages`)
}
