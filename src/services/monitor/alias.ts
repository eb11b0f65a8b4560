import { randomBytes } from 'node:crypto'
import { splitCounters } from '../../nostr/nip11.js'
import type { Observation } from './probe.js'

/** The URL with its last path segment made up. */
export function madeUpSibling(url: string): string {
  return url.replace(/[^/]*$/, `relaysonde-${randomBytes(6).toString('hex')}`)
}

function isSameDocument(real: Observation, control: Observation): boolean {
  const textOf = ({ check }: Observation): string =>
    JSON.stringify(check.nip11 && splitCounters(check.nip11).stable).toLowerCase()
  const wordOf = ({ check }: Observation): string => check.url.slice(check.url.lastIndexOf('/') + 1).toLowerCase()
  // Some servers write the path that was asked for into the document, as in the address of their icon.
  return textOf(control).replaceAll(wordOf(control), wordOf(real)) === textOf(real)
}

/**
 * Whether a relay at a path is only its host answering to any path at all. `control` is a look at a made-up sibling: a
 * real path relay differs from that in opening, in its document or in what it serves. Null when there is no telling.
 */
export function isAlias(real: Observation, control: Observation): boolean | null {
  const hasSameDocument = real.isDocumentSettled && control.isDocumentSettled ? isSameDocument(real, control) : null
  // A busy host fails on any path, so a failure counts only when it is an answer about this one.
  if (!control.check.online) return control.failure?.isDefinite || hasSameDocument === false ? false : null
  if (control.failure?.status !== real.failure?.status) return false
  const sameness = [
    hasSameDocument,
    real.served !== undefined && control.served !== undefined ? real.served === control.served : null,
  ]
  return sameness.includes(false) ? false : sameness.includes(true) || null
}
