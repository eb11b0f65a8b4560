import type { Command } from 'commander'
import { npubEncode } from 'nostr-tools/nip19'
import { count, sizeText } from '../runtime/wording.js'
import { parseOrRefuse } from '../shapes/parse-or-refuse.js'
import { typedInteger } from '../shapes/typed-input.js'
import type { Horizons } from '../store/archive/meter.js'
import type { Tier } from '../store/archive/roll-plan.js'
import { type ArchiveUsage, archiveUsage, type Share } from '../store/archive/usage.js'
import { type ReserveUsage, reserveUsage } from '../store/shares/reserve-usage.js'
import { defineCommand, settingsOf } from './command.js'
import { withArchive } from './existing-archive.js'
import { type Cell, isoTime, printJson, tableText } from './output.js'

function tables(usage: ArchiveUsage & Horizons & { reserve: ReserveUsage }): Cell[][][] {
  const { events, bytes, databaseBytes, restricted, tiers, kinds, authors, relays, reserve } = usage
  const cells = (share: Share): Cell[] => [
    count(share.events),
    sizeText(share.bytes),
    `${Math.round((100 * share.bytes) / Math.max(1, bytes))}%`,
  ]
  const horizonOf = (tier: Tier): string => {
    const date = tier === 'people' ? usage.peopleHorizon : usage.horizon
    return date ? isoTime(date) : 'none'
  }
  const within = reserve.size === null ? '' : `, in a reserve of ${sizeText(reserve.size)}`
  const titles = ['events', 'room', 'share']
  return [
    [
      ['archive', `${count(events)} events, ${sizeText(bytes)}`],
      ['restricted', `${count(restricted.events)} events, ${sizeText(restricted.bytes)}`],
      ['jobs', `${sizeText(reserve.answerBytes)} of answers, ${sizeText(reserve.heldBytes)} of events kept${within}`],
      ['database', sizeText(databaseBytes)],
    ],
    [['tier', ...titles, 'horizon'], ...tiers.map((row) => [row.tier, ...cells(row), horizonOf(row.tier)])],
    [['kind', ...titles], ...kinds.map((row) => [row.kind, ...cells(row)])],
    [['author', ...titles], ...authors.map((row) => [npubEncode(row.pubkey), ...cells(row)])],
    [
      ['relay', ...titles, 'only there'],
      ...relays.map((row) => [row.url ?? '(of encrypted jobs)', ...cells(row), sizeText(row.only.bytes)]),
    ],
    [
      ['customer', 'answers', 'events kept'],
      ...reserve.customers.map((row) => [npubEncode(row.pubkey), sizeText(row.answerBytes), sizeText(row.heldBytes)]),
    ],
  ]
}

export function usageCommand(): Command {
  return defineCommand('usage', 'show what fills the archive, by tier, kind, author, relay and customer', [
    '',
    '--limit 50 --json',
  ])
    .option('--limit <rows>', 'how many of the largest to list', '10')
    .option('--json', 'print JSON')
    .action(async (options: { limit: string; json?: boolean }, command: Command) => {
      const limit = parseOrRefuse(typedInteger(1, 1000), options.limit, '--limit: ')
      const usage = await withArchive(settingsOf(command), async ({ context }) => ({
        ...(await archiveUsage(context.db.sql, limit)),
        ...(await context.archive.horizons()),
        reserve: await reserveUsage(context.db.sql, context.reserve.size, limit),
      }))
      if (options.json) return printJson(usage)
      const texts = tables(usage).flatMap((rows) => (rows.length > 1 ? tableText(rows) : []))
      const note = usage.estimated ? ['The shares are estimated from a sample.\n'] : []
      process.stdout.write([...texts, ...note].join('\n'))
    })
}
