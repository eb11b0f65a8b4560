import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { createInterface } from 'node:readline'
import type { Command } from 'commander'
import type { NostrEvent } from '../nostr/event.js'
import { hasRightId } from '../nostr/verify.js'
import { Problem } from '../runtime/problem.js'
import { listed } from '../runtime/wording.js'
import type { BackedUp } from '../services/backup/backup.js'
import { parseOrRefuse } from '../shapes/parse-or-refuse.js'
import { typedPerson } from '../shapes/person.js'
import { typedList, typedRelayUrl } from '../shapes/typed-input.js'
import { packedEvents } from '../store/archive/packed-events.js'
import type { Sql } from '../store/database.js'
import { backupText } from './backup-views.js'
import { defineCommand, settingsOf, withApp } from './command.js'
import { jsonLines, printEvents, printJson } from './output.js'
import { ProgressBar } from './progress.js'
import { failIfStrict, strictOption } from './strict.js'
import { writablePath, writeWhole } from './whole-file.js'

interface Options {
  output?: string
  relay?: string
  wide?: boolean
  full?: boolean
  json?: boolean
  strict?: boolean
}

async function* checkedEvents(sql: Sql, { ids, report }: BackedUp, signal: AbortSignal): AsyncGenerator<NostrEvent[]> {
  const digest = createHash('sha256')
  for await (const page of packedEvents(sql, ids)) {
    signal.throwIfAborted()
    for (const { id } of page) digest.update(id)
    yield page
  }
  if (digest.digest('hex') === report.digest) return
  throw new Problem(
    'unavailable',
    'the events do not match the digest: the archive dropped some meanwhile; run it again',
  )
}

async function* lines(pages: AsyncIterable<NostrEvent[]>): AsyncGenerator<string> {
  for await (const page of pages) yield jsonLines(page)
}

/** Reads the file back: every event must hash to its id, and the ids, which are in order, to the digest. */
async function checkFile(path: string, wanted: string): Promise<void> {
  const digest = createHash('sha256')
  for await (const line of createInterface({ input: createReadStream(path) })) {
    const event = JSON.parse(line)
    if (hasRightId(event)) digest.update(event.id)
  }
  if (digest.digest('hex') !== wanted) throw new Problem('unavailable', 'the file does not read back as it was written')
}

function whyNone({ relays }: BackedUp['report']): string {
  const unread = relays.filter(({ complete }) => !complete).map(({ url }) => url)
  const cause =
    unread.length > 0
      ? `no event of that key has come, but ${listed(unread.slice(0, 3))} could not be read`
      : 'no event of that key was found'
  const advice = relays.some((relay) => relay.listed)
    ? 'try --wide'
    : 'no relay list of theirs is known, so name a relay with --relay'
  return `${cause}, and nothing was written; ${advice}`
}

export function backupCommand(): Command {
  return defineCommand('backup', "fetch all of a person's events from their relays, and write them as JSON Lines", [
    'npub1... -o me.jsonl',
    'npub1... --wide | gzip > me.jsonl.gz',
  ])
    .argument('<person>', 'an npub, nprofile or hex key')
    .option(
      '-o, --output <file>',
      'it gets this name only when it is whole; by default stdout, with the report on stderr',
    )
    .option('--relay <urls>', 'also ask these relays, with commas between')
    .option('--wide', 'ask every readable relay, not only theirs and where they were seen')
    .option('--full', 'read again what an earlier backup has read')
    .option('--json', 'print the report as the backup job gives it')
    .addOption(strictOption('a relay was not read whole'))
    .action(async (typed: string, options: Options, command: Command) => {
      const person = parseOrRefuse(typedPerson, typed, '')
      const also = parseOrRefuse(typedList(typedRelayUrl, 10).optional(), options.relay, '--relay: ')
      const path = options.output === undefined || options.output === '-' ? undefined : writablePath(options.output)
      const bar = new ProgressBar()
      const report = await withApp(settingsOf(command), async (app, signal) => {
        // Seeds the relays, so that a first run has some to ask for the person's list.
        await app.run('initializer', signal)
        await app.borrow('synchronizer', 'errands')
        const backedUp = await app.backups.backUp({
          person,
          also,
          wide: options.wide,
          full: options.full,
          mayDial: () => true,
          signal,
          onProgress: ({ read, relays, events }) =>
            bar.update({ events, fraction: read / relays, note: `${read} of ${relays} relays read` }),
        })
        bar.clear()
        const { found, digest } = backedUp.report
        const pages = checkedEvents(app.context.db.sql, backedUp, signal)
        if (found > 0)
          await (path
            ? writeWhole(path, lines(pages), (draft) => checkFile(draft, digest))
            : printEvents(pages, signal))
        return { ...backedUp.report, download: null }
      }).finally(() => bar.clear())

      if (path && options.json) printJson(report)
      else (path ? process.stdout : process.stderr).write(options.json ? jsonLines([report]) : backupText(report))
      if (report.found === 0) throw new Problem('not-found', whyNone(report))
      failIfStrict(options, !report.complete && 'not every relay was read whole')
    })
}
