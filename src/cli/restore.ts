import type { Command } from 'commander'
import { z } from 'zod'
import type { NostrEvent } from '../nostr/event.js'
import { IdMarks } from '../nostr/id-marks.js'
import { withheldInAll } from '../people/restore-wording.js'
import type { Relay } from '../relay-client/relay.js'
import { chunks } from '../runtime/chunks.js'
import { pause } from '../runtime/clock.js'
import type { RelayView } from '../services/restore/doubts.js'
import type { Head } from '../services/restore/heads.js'
import { type Offering, offerSome, PAGE } from '../services/restore/offer.js'
import { planRestore, rulesFor } from '../services/restore/plan.js'
import type { RestoreChooser } from '../services/restore/restore-choice.js'
import { surveyOf } from '../services/restore/survey.js'
import { dealtWith, isDone, newTally, reportOf, stop } from '../services/restore/tally.js'
import { OVERRIDES, type Restore } from '../shapes/backup.js'
import { parseOrRefuse } from '../shapes/parse-or-refuse.js'
import { typedInteger, typedList, typedRelayUrl, typedWord } from '../shapes/typed-input.js'
import { byFlag, planText, restoreText, riskText } from './backup-views.js'
import { defineCommand, settingsOf, stopSignal } from './command.js'
import { openDump } from './dump/dump.js'
import { printJson } from './output.js'
import { ProgressBar } from './progress.js'
import { readContents, writeRelays } from './restore-file.js'
import { failIfStrict, strictOption } from './strict.js'

const optionsSchema = z.object({
  kinds: typedList(typedInteger(0, 65_535), 1000).optional(),
  include: typedList(typedWord(OVERRIDES), OVERRIDES.length).optional(),
  doubtful: typedWord(['send', 'skip']),
  preview: z.boolean().optional(),
  json: z.boolean().optional(),
  strict: z.boolean().optional(),
})

/** Asks a relay which of the events it holds, and shows the chooser what it holds that bears on the others. */
async function viewOf(
  relay: Relay,
  heads: Head[],
  chooser: RestoreChooser,
  onPage: (events: number) => void,
): Promise<RelayView> {
  const held: string[] = []
  let unread = (await relay.writer.connect())?.message
  for (const page of unread === undefined ? chunks(heads, PAGE) : []) {
    const survey = await surveyOf(relay, page)
    if (!survey?.isWhole) unread = 'it does not say what it holds'
    if (!survey) break
    for (const event of survey.related) chooser.learn(event)
    held.push(...survey.held, ...survey.related.map(({ id }) => id))
    onPage(page.length)
  }
  return { url: relay.url, held: IdMarks.of(held), dropped: IdMarks.NONE, unread }
}

async function offerAll(relay: Relay, offering: Offering): Promise<void> {
  const { tally, signal } = offering
  try {
    while (!isDone(tally)) {
      const dueAt = await offerSome(relay, offering)
      if (!isDone(tally)) await pause(dueAt * 1000 - Date.now(), signal)
    }
  } catch (error) {
    if (!signal.aborted) throw error
    stop(tally, 'interrupted; run it again to go on')
  }
}

const isLost = ({ offered, accepted, duplicate, unsent }: Restore['relays'][number]): boolean =>
  unsent > 0 || (offered > 0 && accepted + duplicate === 0)

async function restoreFile(file: string, typed: string[], given: object, command: Command): Promise<void> {
  const { config } = settingsOf(command)
  const options = parseOrRefuse(optionsSchema, given, '--')
  const named = [...new Set(typed.map((url) => parseOrRefuse(typedRelayUrl, url, '')))]
  const [bar, signal] = [new ProgressBar(), stopSignal()]
  const dump = openDump(file, bar.say)
  const { chooser, texts, lists } = await readContents(dump, bar, signal)
  const targets = named.length > 0 ? named.map((url) => ({ url, trusted: true })) : await writeRelays(lists)

  const [{ dialerFor }, { RelayClient }, { honouringExpiry }] = await Promise.all([
    import('../net/dialer.js'),
    import('../relay-client/client.js'),
    import('../services/restore/expiry.js'),
  ])
  const client = new RelayClient(dialerFor(config))
  const sessions = targets.map((target) => client.to(target, { signal }))
  try {
    const candidates = chooser.choose(options).heads
    let asked = 0
    const onPage = (events: number): void => {
      asked += events
      bar.update({ events: asked, fraction: asked / (candidates.length * sessions.length), note: 'asking the relays' })
    }
    const views = await Promise.all(sessions.map((relay) => viewOf(relay, candidates, chooser, onPage)))
    const expiringTo = options.include?.includes('expiring')
      ? await honouringExpiry(client.dialer, targets, signal)
      : []
    const urls = sessions.map(({ url }) => url)
    const planning = { ...options, urls, expiringTo, views, skipsDoubtful: options.doubtful === 'skip' }
    const { heads, plan, withheld: fromAll } = planRestore(chooser, planning)
    bar.clear()
    if (!options.json) process.stdout.write(`${planText(plan, byFlag)}\n`)
    else if (plan.doubtful > 0 && !options.preview) process.stderr.write(riskText(plan, byFlag))

    const load = (from: number, count: number): NostrEvent[] =>
      heads.slice(from, from + count).map(({ id }) => JSON.parse(String(texts.get(id))))
    const runs = (options.preview ? [] : sessions).map((relay) => ({ relay, tally: newTally(heads.length) }))
    const save = (): void => {
      const events = runs.reduce((sum, { tally }) => sum + dealtWith(tally), 0)
      const waiting = runs.find(({ tally }) => tally.stalled && !isDone(tally))
      const note = waiting && `${waiting.relay.url}: ${waiting.tally.stalled?.reason}`
      bar.update({ events, fraction: events / (heads.length * runs.length), note })
    }
    await Promise.all(
      runs.map(({ relay, tally }, place) => {
        const rules = rulesFor(relay.url, planning, chooser.retractions)
        const isHeld = (id: string): boolean => views[place]?.held.has(id) ?? false
        return offerAll(relay, { tally, rules, load, isHeld, save, gapMs: 0, signal })
      }),
    )
    bar.clear()

    const relays = runs.map(({ relay, tally }) => reportOf(relay.url, tally))
    const withheld = withheldInAll(fromAll, options.preview ? plan.relays : relays)
    if (options.json) printJson({ relays, withheld, plan, rejected: dump.rejected })
    else process.stdout.write(restoreText({ relays, withheld }, byFlag))
    if (relays.some(isLost)) process.exitCode = 1
    const isShort = relays.some(({ refused, accepted, verified }) => refused > 0 || verified < accepted)
    failIfStrict(options, (dump.rejected > 0 || isShort) && 'not every event was taken')
  } finally {
    for (const relay of sessions) relay.close()
  }
}

export function restoreCommand(): Command {
  return defineCommand(
    'restore',
    "offer a file's events to relays, at their pace; exits with 1 if some could not be sent",
    ['me.jsonl --preview', 'me.jsonl.gz relay.example.com ws://localhost:7777'],
  )
    .argument('<file>', 'a backup, or anything else that import reads; - is stdin')
    .argument('[relay...]', "by default the write relays of the file's newest relay list")
    .option('--preview', 'send nothing, and say what would be sent where')
    .option('--kinds <kinds>', 'only these; messages and drafts are sent only if their kind is named')
    .option('--include <causes>', 'wiped: also a list that looks wiped; expiring: also events that expire')
    .option('--doubtful <what>', 'send or skip the notes that their author may have deleted', 'send')
    .option('--json', 'print the report as the restore job gives it')
    .addOption(strictOption('an event was refused or not read back, or the file has a bad one'))
    .action(restoreFile)
}
