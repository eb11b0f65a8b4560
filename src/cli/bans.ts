import type { Command } from 'commander'
import { noteEncode, npubEncode } from 'nostr-tools/nip19'
import type { Context } from '../context.js'
import { readEventId, readPubkey } from '../nostr/nip19.js'
import { Problem } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'
import { count, plural } from '../runtime/wording.js'
import { type Banned, ban, listBans, MAX_REASON_LENGTH, unban } from '../store/erasure/bans.js'
import { erasedFor, eraseSome, eventsToErase, releaseHeldRequests } from '../store/erasure/erasing.js'
import { defineCommand, settingsOf } from './command.js'
import { withArchive } from './existing-archive.js'
import { isoTime, printJson, printTable, say } from './output.js'
import { ProgressBar } from './progress.js'

const TARGET = 'an event (note, nevent) or a person (npub, nprofile); 64 hex digits are taken as both'
/** Where there is no terminal for a bar. */
const PROGRESS_LINE_MS = 5000

/** It quotes nothing back: what was typed may be a secret key. */
function readTargets(text: string): Banned[] {
  const [id, pubkey] = [readEventId(text.trim()), readPubkey(text.trim())]
  if (!id && !pubkey) throw new Problem('invalid', `give ${TARGET}`)
  return [
    ...(id ? [{ type: 'event' as const, target: id }] : []),
    ...(pubkey ? [{ type: 'person' as const, target: pubkey }] : []),
  ]
}

function nameOf(banned: Banned): string {
  if (banned.type === 'kind') return String(banned.target)
  return banned.type === 'event' ? noteEncode(banned.target) : npubEncode(banned.target)
}

const described = (targets: Banned[]): string => targets.map((each) => `the ${each.type} ${nameOf(each)}`).join(' and ')

/** Erases all that is due, or that of `only` one mark. A running bot works at it too. */
async function eraseAll({ archive, db }: Context, signal: AbortSignal, only?: number): Promise<void> {
  const bar = new ProgressBar()
  const [before, total] = [await erasedFor(db.sql, only), await eventsToErase(db.sql, only)]
  try {
    for (let saidAt = performance.now(); (await eraseSome(db.sql, archive.terms, signal, only)) !== undefined; ) {
      const events = (await erasedFor(db.sql, only)) - before
      bar.update({ events, fraction: events / Math.max(1, total), note: 'erased' })
      if (process.stderr.isTTY || performance.now() - saidAt < PROGRESS_LINE_MS) continue
      saidAt = performance.now()
      say(`erased ${count(events)} of about ${count(total)} events`)
    }
  } catch (error) {
    if (!signal.aborted) throw error
    throw new Problem('unavailable', 'interrupted; the rest is hidden, and the bot or "relaysonde erase" will erase it')
  } finally {
    bar.clear()
  }
}

export function banCommand(): Command {
  return defineCommand('ban', "erase an event or all of a person's, and keep them out of the archive", [
    'note1... --reason "court order 123"',
    'npub1...',
  ])
    .argument('<target>', TARGET)
    .option('--reason <text>', 'for your own records; only admins see it')
    .option('--json', 'print JSON')
    .action(async (typed: string, options: { reason?: string; json?: boolean }, command: Command) => {
      const targets = readTargets(typed)
      const reason = options.reason ? plainText(options.reason, MAX_REASON_LENGTH) : null
      const erased = await withArchive(settingsOf(command), async ({ context }, signal) => {
        const { archive, db } = context
        let total = 0
        for (const target of targets) {
          const { mark, erasedBefore } = await ban(db.sql, target, reason, archive.terms)
          await eraseAll(context, signal, mark)
          total += (await erasedFor(db.sql, mark)) - erasedBefore
        }
        return total
      })
      if (options.json) printJson({ banned: targets, erased })
      else process.stdout.write(`banned ${described(targets)}; ${plural(erased, 'event')} erased\n`)
    })
}

export function unbanCommand(): Command {
  return defineCommand('unban', 'lift a ban; what relays still have is then fetched again', ['npub1...'])
    .argument('<target>', `${TARGET}; or the number of a kind that a relay panel disallowed`)
    .option('--json', 'print JSON')
    .action(async (typed: string, options: { json?: boolean }, command: Command) => {
      const targets: Banned[] = /^\d{1,5}$/.test(typed) ? [{ type: 'kind', target: Number(typed) }] : readTargets(typed)
      const lifted: Banned[] = []
      await withArchive(settingsOf(command), async ({ context }) => {
        for (const target of targets) if (await unban(context.db.sql, target)) lifted.push(target)
      })
      if (lifted.length === 0) throw new Problem('not-found', 'there is no such ban; "relaysonde bans" lists them')
      if (options.json) printJson({ unbanned: lifted })
      else process.stdout.write(`lifted the ban on ${described(lifted)}\n`)
    })
}

export function bansCommand(): Command {
  return defineCommand('bans', 'list the bans, newest first', ['', '--json'])
    .option('--json', 'print JSON')
    .action(async (options: { json?: boolean }, command: Command) => {
      const bans = await withArchive(settingsOf(command), ({ context }) => listBans(context.db.sql))
      if (options.json) return printJson({ bans })
      if (bans.length === 0) return say('nothing is banned')
      const rows = bans.map((each) => [
        each.type,
        nameOf(each),
        isoTime(each.bannedAt),
        count(each.erased) + (each.erasing ? ' so far' : ''),
        each.reason,
      ])
      printTable([['type', 'target', 'banned', 'erased', 'reason'], ...rows])
    })
}

export function eraseCommand(): Command {
  const about = 'carry out the requests to vanish that so far only hide, and finish any erasing that was cut short'
  return defineCommand('erase', about, [''])
    .option('--json', 'print JSON')
    .action(async (options: { json?: boolean }, command: Command) => {
      const done = await withArchive(settingsOf(command), async ({ context }, signal) => {
        const { archive, db } = context
        const before = await erasedFor(db.sql)
        const requests = await releaseHeldRequests(db.sql, archive.terms)
        await eraseAll(context, signal)
        return { requests, erased: (await erasedFor(db.sql)) - before }
      })
      if (options.json) printJson(done)
      else
        process.stdout.write(
          `${plural(done.requests, 'request')} to vanish carried out; ${plural(done.erased, 'event')} erased\n`,
        )
    })
}
