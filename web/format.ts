import { npubEncode } from 'nostr-tools/nip19'
import { softwareName as shortName } from '../src/shapes/software.js'

export const NOTHING = '–'

const whole = new Intl.NumberFormat('en')
const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 })
const relative = new Intl.RelativeTimeFormat('en', { style: 'short' })
const regions = new Intl.DisplayNames('en', { type: 'region' })
const UNITS = [
  ['year', 31_536_000],
  ['day', 86_400],
  ['hour', 3600],
  ['minute', 60],
] as const

export const now = (): number => Date.now() / 1000
export const count = (value: number): string => whole.format(value)
export const short = (value: number): string => compact.format(value)
export const plural = (value: number, noun: string): string => `${count(value)} ${noun}${value === 1 ? '' : 's'}`

export function ms(value: number | null): string {
  if (value === null) return NOTHING
  return value < 1000 ? `${Math.round(value)} ms` : `${short(value / 1000)} s`
}

/** Rounded down, so that only a perfect record reads 100%. */
export function percent(share: number | null | undefined): string {
  return share === null || share === undefined ? NOTHING : `${Math.floor(share * 1000 + 1e-6) / 10}%`
}

export function bytes(value: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(value, 1)) / 3))
  return `${short(value / 1000 ** power)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`
}

export function span(seconds: number): string {
  const [unit, size] = UNITS.find(([, length]) => seconds >= length) ?? ['second', 1]
  return plural(Math.round((10 * seconds) / size) / 10, unit)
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

/** `wss://` is the rule and is left out; `ws://` is worth seeing. */
export const relayName = (url: string): string => url.replace(/^wss:\/\//, '').replace(/\/$/, '')

export const softwareName = (software: string | null): string => shortName(software) ?? NOTHING

export function shortKey(pubkey: string): string {
  const npub = npubEncode(pubkey)
  return `${npub.slice(0, 12)}…${npub.slice(-6)}`
}
