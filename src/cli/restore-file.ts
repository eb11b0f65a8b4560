// A file that is to be restored: all that is in it, and the relays that it names.
import type { NostrEvent } from '../nostr/event.js'
import { FOLLOW_LIST, listedRelays, listOfRelays, newestFirst, RELAY_LIST } from '../nostr/relay-list.js'
import type { Target } from '../relay-client/client.js'
import { now } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import { RestoreChooser } from '../services/restore/restore-choice.js'
import type { Dump } from './dump/dump.js'
import type { ProgressBar } from './progress.js'

const MAX_LISTED = 20

export interface Contents {
  chooser: RestoreChooser
  /** As JSON, by id. All is read before anything is sent: the last line may delete the first. */
  texts: Map<string, Buffer>
  /** Those that can name relays. A follow list is kept without its tags. */
  lists: NostrEvent[]
}

function parsed(json: Buffer): unknown {
  try {
    return JSON.parse(json.toString())
  } catch {
    return undefined
  }
}

export async function readContents(dump: Dump, bar: ProgressBar, signal: AbortSignal): Promise<Contents> {
  const { verifyEvent } = await import('../nostr/verify.js')
  const contents: Contents = { chooser: new RestoreChooser(now()), texts: new Map(), lists: [] }
  for await (const records of dump.records(signal)) {
    for (const { line, json } of records) {
      const verdict = verifyEvent(parsed(json))
      if (!verdict.ok) dump.reject(line, verdict.reason)
      else {
        const { event } = verdict
        contents.chooser.add(event)
        contents.texts.set(event.id, Buffer.from(JSON.stringify(event)))
        if (event.kind === RELAY_LIST) contents.lists.push(event)
        if (event.kind === FOLLOW_LIST) contents.lists.push({ ...event, tags: [] })
      }
    }
    bar.update({ events: contents.texts.size, fraction: dump.fraction, note: 'reading' })
  }
  bar.clear()
  dump.finish(contents.texts.size)
  return contents
}

/** The file's words are not the operator's, so these go through the guard. */
export async function writeRelays(lists: NostrEvent[]): Promise<Target[]> {
  const { validUrls } = await import('../people/list-search.js')
  const list = listOfRelays(lists.sort(newestFirst))
  if (lists.some((other) => other.pubkey !== list?.pubkey && listedRelays(other).length > 0)) {
    throw new Problem('invalid', "the file has several people's relay lists; name the relays after the file")
  }
  const urls = validUrls(list ? listedRelays(list, 'write') : [])
  if (urls.length > 0 && urls.length <= MAX_LISTED) return urls.map((url) => ({ url, trusted: false }))
  const fault = list ? `the file's relay list names ${urls.length} write relays` : 'the file has no relay list'
  throw new Problem('invalid', `${fault}; name the relays after the file`)
}
