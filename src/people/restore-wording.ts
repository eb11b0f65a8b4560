// A restore in words, the same in a chat, on the page and in a terminal.
import { count, plural, relayName } from '../runtime/wording.js'
import type { Restore, RestorePlan } from '../shapes/backup.js'

type Counts = Record<string, number>

/** How a reader asks for an option where they are, such as `add include=wiped`. */
export type HowTo = (option: 'kinds' | 'include' | 'doubtful', value: string) => string

const CAUSES: Record<string, string> = {
  deleted: 'you deleted them',
  vanished: 'you asked to vanish from there',
  replaced: 'there are newer versions',
  expired: 'their time is up',
  protected: 'relays take them only from you',
  ephemeral: 'relays do not keep them',
  'job-request': 'a bot could run them again',
  wiped: 'a list that looks wiped would replace a fuller one',
  private: 'messages, drafts, or what only members could read',
  expiring: 'a relay might keep them past their time',
  doubtful: 'you may have deleted them',
}

/** What is kept from every relay, and for each cause the most that is kept from any one besides. */
export function withheldInAll(fromAll: Counts, relays: { withheld?: Counts }[]): Counts {
  const causes = new Set([fromAll, ...relays.map(({ withheld = {} }) => withheld)].flatMap(Object.keys))
  const most = (cause: string): number => Math.max(0, ...relays.map(({ withheld }) => withheld?.[cause] ?? 0))
  return Object.fromEntries([...causes].map((cause) => [cause, (fromAll[cause] ?? 0) + most(cause)]))
}

function remedy(cause: string, howTo: HowTo): string | undefined {
  if (cause === 'wiped') return `Recover the fuller one first; if this one is meant, ${howTo('include', 'wiped')}`
  if (cause === 'private') return `To send messages or drafts, name their kind: ${howTo('kinds', '4')}`
  if (cause === 'expiring') return `To send them where a relay lists NIP-40, ${howTo('include', 'expiring')}`
  return cause === 'doubtful' ? `To send them too, ${howTo('doubtful', 'send')}` : undefined
}

/** One for each cause, with the way to overrule it where there is one. */
export function withheldLines(withheld: Counts, howTo: HowTo): string[] {
  return Object.entries(withheld).map(([cause, events]) => {
    const advice = remedy(cause, howTo)
    return `${count(events)} ${cause}${CAUSES[cause] ? `: ${CAUSES[cause]}` : ''}.${advice ? ` ${advice}.` : ''}`
  })
}

/** One for each relay. */
export function planLines({ relays }: RestorePlan): string[] {
  return relays.map(({ url, missing, held, unread }) =>
    unread === undefined
      ? `${relayName(url)}: ${plural(missing, 'event')} to send; it has ${count(held)} already`
      : `${relayName(url)}: up to ${plural(missing, 'event')} to send; it was not read (${unread})`,
  )
}

/** What cannot be known about the events that are to be sent. */
export function riskLines({ relays, doubtful }: RestorePlan, howTo: HowTo): string[] {
  if (relays.every(({ missing }) => missing === 0)) return []
  const isBlind = relays.some(({ unread }) => unread !== undefined)
  return [
    doubtful > 0
      ? `${count(doubtful)} of them may have been deleted by you: a relay that keeps no record of deletions lacks them, and a loss looks the same. To leave them out, ${howTo('doubtful', 'skip')}.`
      : 'A note that you deleted comes back if no relay that was read has kept a record of that.',
    ...(isBlind ? ['A relay that was not read may hold deletions or fuller lists that are not known here.'] : []),
  ]
}

/** "Took" is said only of what was read back. */
export function arrivalLine({ url, accepted, verified, duplicate }: Restore['relays'][number]): string {
  const unseen = accepted - verified
  const doubt = unseen > 0 ? ` It said OK to ${count(unseen)} more, but did not give them back when asked.` : ''
  return `${relayName(url)} took ${count(verified)}, and had ${count(duplicate)} already.${doubt}`
}
