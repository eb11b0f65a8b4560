// When the admins hear of a degraded component, and when of its recovery. Times are Unix seconds.
import type { Lines } from '../../jobs/job.js'
import { DAY, HOUR, MINUTE } from '../../runtime/clock.js'
import { span } from '../../runtime/wording.js'

export const PATIENCE = {
  /** How long a component is degraded before they hear. Short spells add up while less than `calm` lies between them. */
  degraded: 3 * MINUTE,
  /** How long it is well before they hear that. */
  calm: 2 * MINUTE,
}
export type Patience = typeof PATIENCE

/** Each relapse within a day makes the wait for good news this many times as long, so flapping soon reads as one trouble. */
const WARINESS = 4
const LONGEST_CALM = 2 * HOUR

/** One process's view of a component's trouble. */
export interface Spell {
  detail: string
  /** For how long it was seen degraded in all, and when last. */
  seconds: number
  lastAt: number
}

/** What the admins know of a component. All processes share it. */
export interface Told {
  /** When any process last saw it degraded. */
  lastAt: number
  /** When they heard that it is well again. */
  wellAt?: number
  relapses: number
  isAboutDisk: boolean
}

export type Spells = Map<string, Spell>

const isAboutDisk = ({ detail }: Spell): boolean => /\bdisk\b/.test(detail)
/** These do not pass by themselves, and events are missed meanwhile. */
const isUrgent = (spell: Spell): boolean => isAboutDisk(spell) || spell.detail.includes('archiving is paused')
const isDue = (spell: Spell, { degraded }: Patience): boolean => isUrgent(spell) || spell.seconds >= degraded

/** Adds one look at the components. `degraded` has the detail of each that is, and `elapsed` is the time since the last. */
export function observe(
  spells: Spells,
  degraded: Map<string, string>,
  at: number,
  elapsed: number,
  patience: Patience,
): void {
  for (const [name, detail] of degraded) {
    const spell = spells.get(name)
    spells.set(name, { detail, lastAt: at, seconds: spell ? spell.seconds + elapsed : 0 })
  }
  // One that is due stays until it has been told, which an outage of the database puts off.
  for (const [name, spell] of spells)
    if (at - spell.lastAt >= patience.calm && !isDue(spell, patience)) spells.delete(name)
}

/** Drops the spells that the admins have heard of in full, from this process or another. */
export function forgetTold(spells: Spells, told: Record<string, Told>): void {
  for (const [name, { lastAt }] of spells) {
    const known = told[name]
    if (known && lastAt <= (known.wellAt ?? known.lastAt)) spells.delete(name)
  }
}

export interface News {
  /** Empty if there is nothing to say. */
  lines: Lines
  told: Record<string, Told>
}

/** What to tell now, and what the admins then know. `watchedSince` is when this process began to look. */
export function newsOf(
  spells: Spells,
  before: Record<string, Told>,
  { at, watchedSince, patience }: { at: number; watchedSince: number; patience: Patience },
): News {
  const told = Object.fromEntries(Object.entries(before).filter(([, { wellAt = at }]) => at - wellAt < DAY))
  const lines: string[] = []
  const isOpen = (name: string): boolean => name in told && told[name]?.wellAt === undefined
  const isAnyNews = [...spells].some(([name, spell]) => !isOpen(name) && isDue(spell, patience))
  for (const [name, spell] of spells) {
    const known = told[name]
    const aboutDisk = isAboutDisk(spell)
    // One cause often degrades several components, a few seconds apart.
    const isNew = !isOpen(name) && (isDue(spell, patience) || (isAnyNews && spell.seconds >= patience.degraded / 2))
    if (isNew) told[name] = { lastAt: spell.lastAt, relapses: known ? known.relapses + 1 : 0, isAboutDisk: aboutDisk }
    else if (known && isOpen(name)) {
      told[name] = {
        ...known,
        lastAt: Math.max(known.lastAt, spell.lastAt),
        isAboutDisk: known.isAboutDisk || aboutDisk,
      }
    }
    if (!isNew && !(isOpen(name) && aboutDisk && !known?.isAboutDisk)) continue
    const lasting = isUrgent(spell) ? '' : ` was degraded for ${span(Math.round(spell.seconds))}`
    lines.push(`⚠️ ${name}${lasting}: ${spell.detail}`)
  }
  for (const [name, known] of Object.entries(told)) {
    const calm = Math.min(patience.calm * WARINESS ** known.relapses, LONGEST_CALM)
    // After a restart, a trouble takes a moment to show again.
    if (!isOpen(name) || at - known.lastAt < calm || at - watchedSince < patience.calm) continue
    told[name] = { ...known, wellAt: at }
    lines.push(`✅ ${name} is well again.`)
  }
  return { lines, told }
}
