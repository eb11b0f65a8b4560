// What a restore will send, and where, worked out before it sends anything.
import { IdMarks } from '../../nostr/id-marks.js'
import type { RestorePlan } from '../../shapes/backup.js'
import { doubtfulAmong, type RelayView } from './doubts.js'
import { causeOn, type Head, type Rules } from './heads.js'
import type { Choice, RestoreChooser, Wish } from './restore-choice.js'

export interface Planning extends Wish {
  urls: string[]
  /** Those of `urls` that say that they delete what has expired. */
  expiringTo: string[]
  /** Of the targets, and of any other relay of the author's. */
  views: RelayView[]
  /** Leaves out what its author may have deleted. */
  skipsDoubtful?: boolean
}

export interface Planned extends Choice {
  plan: RestorePlan
}

export function rulesFor(
  url: string,
  { include, expiringTo }: Pick<Planning, 'include' | 'expiringTo'>,
  retractions: Rules['retractions'],
): Rules {
  return { url, retractions, mayWipe: include?.includes('wiped') ?? false, takesExpiring: expiringTo.includes(url) }
}

function countBy(causes: string[]): Record<string, number> | undefined {
  const counts: Record<string, number> = {}
  for (const cause of causes) counts[cause] = (counts[cause] ?? 0) + 1
  return causes.length > 0 ? counts : undefined
}

export function planRestore(chooser: RestoreChooser, planning: Planning): Planned {
  const { urls, views, skipsDoubtful } = planning
  const choice = chooser.choose(planning)
  const targets = urls.map((url) => {
    const unknown = { held: IdMarks.NONE, unread: 'it was not asked' }
    const { held, unread } = views.find((view) => view.url === url) ?? unknown
    const rules = rulesFor(url, planning, chooser.retractions)
    const theirs = (head: Head): Head[] | undefined =>
      unread === undefined ? chooser.versionsOf(head).filter(({ id }) => held.has(id)) : undefined
    const lacking = choice.heads.filter(({ id }) => !held.has(id))
    return { url, unread, lacking: lacking.map((head) => ({ head, cause: causeOn(head, rules, theirs(head)) })) }
  })

  const going = new Set(targets.flatMap(({ lacking }) => lacking.flatMap(({ head, cause }) => (cause ? [] : head))))
  const doubtful = doubtfulAmong([...going], [...chooser.heads], views, urls)
  const isOffered = (head: Head): boolean => !skipsDoubtful || !doubtful.has(head)
  const heads = choice.heads.filter(isOffered)
  const skipped = choice.heads.length - heads.length
  const relays = targets.map(({ url, unread, lacking }) => {
    const offered = lacking.filter(({ head }) => isOffered(head))
    const causes = offered.flatMap(({ cause }) => cause ?? [])
    const held = heads.length - offered.length
    return { url, missing: offered.length - causes.length, held, withheld: countBy(causes), unread }
  })
  return {
    heads,
    withheld: skipped > 0 ? { ...choice.withheld, doubtful: skipped } : choice.withheld,
    newer: choice.newer,
    plan: { relays, doubtful: doubtful.size - skipped },
  }
}
