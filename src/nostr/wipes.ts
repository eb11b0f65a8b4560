// A client that fails to load a list, and then saves it, replaces it with next to nothing. This tells that from an edit.
import { DAY } from '../runtime/clock.js'
import { kindClass } from './event.js'
import { MESSAGE_RELAY_LIST, RELAY_LIST } from './relay-list.js'

/** NIP-51's sets, of which a person can have several. */
const SET_KINDS = [30_000, 30_002, 30_003, 30_004, 30_005, 30_006, 30_007, 30_015, 30_030, 39_089, 39_092]
/** About what one muted key takes once it is encrypted. */
const PRIVATE_ENTRY_BYTES = 100
/** An empty list, encrypted. */
const EMPTY_PRIVATE_BYTES = 132
const LEAST_LOSS = 3
/** Whoever goes on editing a list for this long after it shrank has seen it, and is content. */
const SETTLING_SECONDS = 30 * DAY

/** How much one version of a list holds. */
export interface Fullness {
  kind: number
  entries: number
  privateBytes?: number
}

/** Profiles count as lists, of their fields. */
export const isList = (kind: number): boolean => kindClass(kind) === 'replaceable' || SET_KINDS.includes(kind)

const weightOf = ({ entries, privateBytes = 0 }: Fullness): number =>
  entries + Math.ceil(Math.max(0, privateBytes - EMPTY_PRIVATE_BYTES) / PRIVATE_ENTRY_BYTES)

/** Whether `after` is empty where `before` was not, or has lost over half of it, and three entries or more. */
export function looksWiped(before: Fullness, after: Fullness): boolean {
  const [had, has] = [weightOf(before), weightOf(after)]
  if (has === 0) return had > 0
  // People do cut ten relays down to two.
  if (after.kind === RELAY_LIST || after.kind === MESSAGE_RELAY_LIST) return false
  return has < had / 2 && had - has >= LEAST_LOSS
}

/** If the first of `versions`, which are newest first, looks like a wipe or an edit of one: the last before the wipe. */
export function versionBeforeWipe<V extends Fullness & { createdAt: number }>(versions: V[]): V | undefined {
  const [current] = versions
  if (!current) return undefined
  const isUnsettled = (successor?: V): boolean =>
    successor !== undefined && current.createdAt - successor.createdAt <= SETTLING_SECONDS
  return versions.find((version, at) => isUnsettled(versions[at - 1]) && looksWiped(version, current))
}
