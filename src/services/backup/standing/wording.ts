// What a standing backup writes to its person. Each message ends with what mends the matter.
import type { Lines } from '../../../jobs/job.js'
import { howToBringBack } from '../../../people/page-links.js'
import { count, plural, relayName, utcDay, utcTime } from '../../../runtime/wording.js'
import type { Version } from '../../../shapes/backup.js'

export function wipeLines(
  { before, current }: { before: Version; current: Version },
  pubkey: string,
  pageUrl: string | undefined,
): Lines {
  return [
    `⚠️ Your follow list looks wiped: it had ${plural(before.entries, 'follow')}, and now has ${count(current.entries)}.`,
    `I have kept the one from ${utcTime(before.createdAt)}. Only you can sign it, so I cannot put it back myself.`,
    howToBringBack(pageUrl, pubkey, before.id),
    'Write "recover" to see all versions. If you meant it, do nothing.',
  ]
}

/** `hasKeptSome`: the loss then looks the same as deleting does on some relays. */
export function lossLines(url: string, lost: number, hasKeptSome: boolean): Lines {
  const name = relayName(url)
  return [
    `⚠️ ${name} no longer has ${count(lost)} of your events that it had. I have kept them.`,
    hasKeptSome
      ? `If you deleted them there, do nothing. If not, write "restore ${name} doubtful=send" to put them back.`
      : `Write "restore ${name}" to put them back.`,
  ]
}

export function silenceLines(url: string, since: number): Lines {
  return [
    `⚠️ ${relayName(url)} has not answered me since ${utcDay(since)}. I have kept what I read of yours there.`,
    'Write "restore" to fill your other relays, or "restore" and the address of a new one.',
  ]
}

export function cutLines(covered: number, events: number): Lines {
  return [
    `⚠️ My room for standing backups is shared, and your part holds ${count(covered)} of your ${plural(events, 'event')}.`,
    'Your lists and newest events come first. The rest may go within a month: write "backup" for a link to download all.',
  ]
}

export function lapseLines(until: number): Lines {
  return [
    `Your standing backup ends on ${utcDay(until)}. What it holds is kept for three weeks more.`,
    'Write "backup keep=true" to renew it.',
  ]
}
