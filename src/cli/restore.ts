import type { Command } from 'commander'
import type { NostrEvent } from '../nostr/event.js'
import { listedRelays, newestFirst, RELAY_LIST } from '../nostr/relay-list.js'
import type { Target } from '../relay-client/client.js'
import type { Relay } from '../relay-client/relay.js'
import { now, pause } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import { offerSome } from '../services/restore/offer.js'
import { RestoreChooser } from '../services/restore/restore-choice.js'
import { dealtWith, isDone, newTally, reportOf, stop, type Tally } from '../services/restore/tally.js'
import { parseOrRefuse } from '../shapes/parse-or-refuse.js'
import { typedRelayUrl } from '../shapes/typed-input.js'
import { restoreText } from './backup-views.js'
import { defineCommand, settingsOf, stopSignal } from './command.js'
import { type Dump, openDump } from './dump/dump.js'
import { printJson } from './output.js'
import { ProgressBar } from './progress.js'
import { failIfStrict, strictOption } from './strict.js'

const MAX_LISTED = 20

interface Contents {
  chooser: RestoreChooser
  /** As JSON, by id. All is read before anything is sent: the last line may delete the first. */
  texts: Map<string, Buffer>
  relayLists: NostrEvent[]
}

function parsed(json: Buffer): unknown {
  try {
    return JSON.parse(json.toString())
  } catch {
    return undefined
  }
}

async function read(dump: Dump, bar: ProgressBar, signal: AbortSignal): Promise<Contents> {
  const { verifyEvent } = await import('../nostr/verify.js')
  const contents: Contents = { chooser: new RestoreChooser(now()), texts: new Map(), relayLists: [] }
  for await (const records of dump.records(signal)) {
    for (const { line, json } of records) {
      const verdict = verifyEvent(parsed(json))
      if (!verdict.ok) dump.reject(line, verdict.reason)
      else {
        const { event } = verdict
        contents.chooser.add(event)
        contents.texts.set(event.id, Buffer.from(JSON.stringify(event)))
        if (event.kind === RELAY_LIST) contents.relayLists.push(event)
      }
    }
    bar.update({ events: contents.texts.size, fraction: dump.fraction, note: 'reading' })
  }
  bar.clear()
  dump.finish(contents.texts.size)
  return contents
}

/** The file's words are not the operator's, so these go through the guard. */
async function writeRelays(lists: NostrEvent[]): Promise<Target[]> {
  const { validUrls } = await import('../people/list-search.js')
  const [list] = lists.sort(newestFirst)
  if (lists.some(({ pubkey }) => pubkey !== list?.pubkey)) {
    throw new Problem('invalid', "the file has several people's relay lists; name the relays after the file")
  }
  const urls = validUrls(list ? listedRelays(list, 'write') : [])
  if (urls.length > 0 && urls.length <= MAX_LISTED) return urls.map((url) => ({ url, trusted: false }))
  const fault = list ? `the file's relay list names ${urls.length} write relays` : 'the file has no relay list'
  throw new Problem('invalid', `${fault}; name the relays after the file`)
}

async function offerAll(
  relay: Relay,
  tally: Tally,
  texts: Buffer[],
  save: () => void,
  signal: AbortSignal,
): Promise<void> {
  const load = (from: number, count: number): NostrEvent[] =>
    texts.slice(from, from + count).map((text) => JSON.parse(text.toString()))
  try {
    while (!isDone(tally)) {
      const dueAt = await offerSome(relay, { tally, load, save, gapMs: 0, signal })
      if (!isDone(tally)) await pause(dueAt * 1000 - Date.now(), signal)
    }
  } catch (error) {
    if (!signal.aborted) throw error
    stop(tally, 'interrupted; run it again to go on')
  } finally {
    relay.close()
  }
}

export function restoreCommand(): Command {
  return defineCommand(
    'restore',
    "offer a file's events to relays, at their pace; exits with 1 if some could not be sent",
    ['me.jsonl', 'me.jsonl.gz relay.example.com ws://localhost:7777'],
  )
    .argument('<file>', 'a backup, or anything else that import reads; - is stdin')
    .argument('[relay...]', "by default the write relays of the file's newest relay list")
    .option('--json', 'print the report as the restore job gives it')
    .addOption(strictOption('an event was refused, or the file has a bad one'))
    .action(async (file: string, typed: string[], options: { json?: boolean; strict?: boolean }, command: Command) => {
      const { config } = settingsOf(command)
      const named = [...new Set(typed.map((url) => parseOrRefuse(typedRelayUrl, url, '')))]
      const [bar, signal] = [new ProgressBar(), stopSignal()]
      const dump = openDump(file, bar.say)
      const { chooser, texts, relayLists } = await read(dump, bar, signal)
      const targets = named.length > 0 ? named.map((url) => ({ url, trusted: true })) : await writeRelays(relayLists)
      const { ids, withheld } = chooser.choose()
      const chosen = ids.flatMap((id) => texts.get(id) ?? [])

      const [{ Dialer }, { RelayClient }] = await Promise.all([
        import('../net/dialer.js'),
        import('../relay-client/client.js'),
      ])
      const client = new RelayClient(new Dialer(config.network))
      const runs = targets.map((target) => ({ target, tally: newTally(ids.length) }))
      const show = (): void => {
        const events = runs.reduce((sum, { tally }) => sum + dealtWith(tally), 0)
        const waiting = runs.find(({ tally }) => tally.stalled && !isDone(tally))
        const note = waiting && `${waiting.target.url}: ${waiting.tally.stalled?.reason}`
        bar.update({ events, fraction: events / (ids.length * runs.length), note })
      }
      await Promise.all(
        runs.map(({ target, tally }) => offerAll(client.to(target, { signal }), tally, chosen, show, signal)),
      )
      bar.clear()

      const relays = runs.map(({ target, tally }) => reportOf(target.url, tally))
      if (options.json) printJson({ relays, withheld, rejected: dump.rejected })
      else process.stdout.write(restoreText({ relays, withheld }))
      const isLost = ({ offered, accepted, duplicate, unsent }: (typeof relays)[number]): boolean =>
        unsent > 0 || (offered > 0 && accepted + duplicate === 0)
      if (relays.some(isLost)) process.exitCode = 1
      failIfStrict(
        options,
        (dump.rejected > 0 || relays.some(({ refused }) => refused > 0)) && 'not every event was taken',
      )
    })
}
