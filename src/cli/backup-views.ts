// The results of `backup` and `restore` as tables, for `ask` and for the commands that do the same work.
import { npubEncode } from 'nostr-tools/nip19'
import { type HowTo, planLines, riskLines, withheldLines } from '../people/restore-wording.js'
import { plainText } from '../runtime/text.js'
import type { Backup, Restore, RestorePlan } from '../shapes/backup.js'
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
      ...(empty > 0 ? [[`${empty} ${telling.length > 0 ? 'more ' : ''}with nothing`]] : []),
    ],
    [
      ['person', npubEncode(backup.pubkey)],
      ['found', `${backup.found} events, ${backup.stored} of them new to the archive`],
      [
        'at risk',
        `${backup.atRisk}: ${backup.atRisk - backup.onlyHere} seen on one server, ${backup.onlyHere} on none`,
      ],
      ['complete', backup.complete || `no: ${unread} of ${relays.length} relays could not be read whole`],
      ...(backup.wiped
        ? [['wiped', `the follow list had ${backup.wiped.entries}, and has ${backup.wiped.left}; see the recover job`]]
        : []),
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

export const byFlag: HowTo = (option, value) => `add --${option} ${value}`
const byParam: HowTo = (option, value) => `add --param ${option}=${value}`

const lines = (texts: string[]): string => texts.map((text) => `${plainText(text, 1000)}\n`).join('')

export const riskText = (plan: RestorePlan, howTo: HowTo): string => lines(riskLines(plan, howTo))

export const planText = (plan: RestorePlan, howTo = byParam): string => lines(planLines(plan)) + riskText(plan, howTo)

export function restoreText({ relays, withheld }: Restore, howTo = byParam): string {
  const counts = relays.map(({ url, offered, accepted, verified, duplicate, refused, unsent }) => {
    return [url, offered, accepted, verified, duplicate, refused, unsent]
  })
  const notes = relays.flatMap(({ url, reasons }) =>
    Object.entries(reasons).map(([reason, count]) => [count, url, reason]),
  )
  return [
    counts.length > 0 &&
      tableText([['relay', 'offered', 'accepted', 'read back', 'already there', 'refused', 'unsent'], ...counts]),
    notes.length > 0 && tableText([['events', 'where', 'why'], ...notes]),
    lines(withheldLines(withheld, howTo).map((line) => `withheld: ${line}`)),
  ]
    .filter(Boolean)
    .join('\n')
}
