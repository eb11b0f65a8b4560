// Numbers, times and addresses as people read them, in messages and on the status page.

const utc = (options: Intl.DateTimeFormatOptions): Intl.DateTimeFormat =>
  new Intl.DateTimeFormat('en-GB', { ...options, timeZone: 'UTC' })

export const UNITS = [
  ['year', 31_536_000],
  ['day', 86_400],
  ['hour', 3600],
  ['minute', 60],
] as const

export const count = (value: number): string => value.toLocaleString('en')
export const plural = (value: number, noun: string): string => `${count(value)} ${noun}${value === 1 ? '' : 's'}`

/** Rounded down, so that only a perfect record reads 100%. */
export const percent = (share: number): string => `${Math.floor(share * 1000 + 1e-6) / 10}%`

export function span(seconds: number): string {
  const [unit, size] = UNITS.find(([, length]) => seconds >= length) ?? ['second', 1]
  return plural(Math.round((10 * seconds) / size) / 10, unit)
}

/** `3 Jan 2026`, in UTC: the bot does not know where its reader is. */
export const utcDay = (at: number): string => utc({ dateStyle: 'medium' }).format(at * 1000)

/** `3 Jan 2026, 14:05 UTC`. */
export const utcTime = (at: number): string =>
  `${utc({ dateStyle: 'medium', timeStyle: 'short' }).format(at * 1000)} UTC`

/** `wss://` is the rule and is left out; `ws://` is worth seeing. */
export const relayName = (url: string): string => url.replace(/^wss:\/\//, '').replace(/\/$/, '')

/** `a, b and c`. */
export const listed = (items: string[]): string => new Intl.ListFormat('en-GB').format(items)

/** A line for each of the first items, and one that counts the rest of `total`. */
export function bullets(items: string[], most = 5, total = items.length): string[] {
  const shown = items.slice(0, most).map((item) => `• ${item}`)
  return total > shown.length ? [...shown, `…and ${count(total - shown.length)} more`] : shown
}

/** `80 MB`, `1.5 GB`. */
export function sizeText(bytes: number): string {
  if (bytes > 0 && bytes < 1e3) return plural(Math.round(bytes), 'byte')
  if (bytes < 1e6) return `${Math.round(bytes / 1e3)} KB`
  return bytes < 1e9 ? `${Math.round(bytes / 1e6)} MB` : `${(bytes / 1e9).toFixed(1)} GB`
}

export const sats = (millisats: number): string => plural(Math.ceil(millisats / 1000), 'sat')
