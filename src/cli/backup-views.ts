// The results of `backup` and `restore` as tables, for `ask` and for the commands that do the same work.
import { npubEncode } from 'nostr-tools/nip19'
import type { Backup, Restore } from '../shapes/backup.js'
import { type Cell, isoTime, tableText } from './output.js'

const tables = (...all: Cell[][][]): string => all.map(tableText).join('\n')

export function backupText({ relays, ...backup }: Backup): string {
  // With --wide most relays have nothing to tell.
  const telling = relays.filter(({ found, complete, listed }) => found > 0 || !complete || listed)
  const empty = relays.length - telling.length + (backup.omitted ?? 0)
  const unread = relays.filter(({ complete }) => !complete).length
  return tables(
    [
      ['relay', 'listed', 'events', 'whole', 'why not'],
      ...telling.map(({ url, listed, found, complete, reason }) => [url, listed, found, complete, reason ?? '']),
      ...(backup.leftOut ?? []).map(({ url, reason }) => [url, 'now', null, false, reason]),
      ...(empty > 0 ? [[`and ${empty} more`]] : []),
    ],
    [
      ['person', npubEncode(backup.pubkey)],
      ['found', `${backup.found} events, ${backup.stored} of them new to the archive`],
      [
        'at risk',
        `${backup.atRisk}: ${backup.atRisk - backup.onlyHere} on one living relay, ${backup.onlyHere} on none`,
      ],
      ['complete', backup.complete || `no: ${unread} of ${relays.length} relays could not be read whole`],
      ['digest', backup.digest],
      ...(backup.download
        ? [
            ['download', backup.download],
            ['kept until', isoTime(backup.keptUntil)],
          ]
        : []),
    ],
  )
}

export function restoreText({ relays, withheld }: Restore): string {
  const notes = [
    ...relays.flatMap(({ url, reasons }) => Object.entries(reasons).map(([reason, count]) => [count, url, reason])),
    ...Object.entries(withheld).map(([cause, count]) => [count, 'withheld', cause]),
  ]
  return tables(
    [
      ['relay', 'offered', 'accepted', 'already there', 'refused', 'unsent'],
      ...relays.map((relay) => [
        relay.url,
        relay.offered,
        relay.accepted,
        relay.duplicate,
        relay.refused,
        relay.unsent,
      ]),
    ],
    ...(notes.length > 0 ? [[['events', 'where', 'why'], ...notes]] : []),
  )
}
