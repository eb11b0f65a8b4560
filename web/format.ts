import { npubEncode } from 'nostr-tools/nip19'
import { percent as asPercent, UNITS } from '../src/runtime/wording.js'
import { softwareName as shortName } from '../src/shapes/software.js'

export { count, plural, relayName, span } from '../src/runtime/wording.js'

export const NOTHING = '–'

const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 })
const relative = new Intl.RelativeTimeFormat('en', { style: 'short' })
const regions = new Intl.DisplayNames('en', { type: 'region' })

export const now = (): number => Date.now() / 1000
export const short = (value: number): string => compact.format(value)

export function ms(value: number | null): string {
  if (value === null) return NOTHING
  return value < 1000 ? `${Math.round(value)} ms` : `${short(value / 1000)} s`
}

export function percent(share: number | null | undefined): string {
  return share === null || share === undefined ? NOTHING : asPercent(share)
}

export function bytes(value: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(value, 1)) / 3))
  return `${short(value / 1000 ** power)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`
}

export function ago(at: number): string {
  const seconds = at - now()
  const found = UNITS.find(([, length]) => Math.abs(seconds) >= length)
  return found ? relative.format(Math.trunc(seconds / found[1]), found[0]) : 'just now'
}

function dated(at: number, options: Intl.DateTimeFormatOptions): string {
  return new Date(at * 1000).toLocaleString('en-GB', options)
}

export const clock = (at: number): string => dated(at, { hour: '2-digit', minute: '2-digit' })
export const day = (at: number): string => dated(at, { day: 'numeric', month: 'short' })
export const moment = (at: number): string => dated(at, { dateStyle: 'medium', timeStyle: 'short' })

export const country = (code: string | null | undefined): string =>
  code && /^[A-Z]{2}$/.test(code) ? (regions.of(code) ?? code) : NOTHING

export const softwareName = (software: string | null): string => shortName(software) ?? NOTHING

export const nipName = (nip: number | string): string => `NIP-${String(nip).padStart(2, '0')}`

export function shortKey(pubkey: string): string {
  const npub = npubEncode(pubkey)
  return `${npub.slice(0, 12)}…${npub.slice(-6)}`
}
