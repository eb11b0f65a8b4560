import { plainText } from '../runtime/text.js'

export type Cell = string | number | boolean | null | undefined

export const isoTime = (seconds: number): string => new Date(seconds * 1000).toISOString().replace('.000', '')

/** JSON on stdout. Controls that JSON lets through are escaped too, since a terminal would obey them. */
export function printJson(value: unknown): void {
  const text = JSON.stringify(value, null, process.stdout.isTTY ? 2 : undefined)
  const escaped = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`
  process.stdout.write(`${text.replace(/[\u007f-\u009f\u202a-\u202e\u2066-\u2069]/g, escaped)}\n`)
}

function cellText(cell: Cell): string {
  if (cell === null || cell === undefined) return '-'
  return typeof cell === 'boolean' ? (cell ? 'yes' : 'no') : plainText(String(cell))
}

/** Aligned columns on stdout. Cells may hold strangers' text. */
export function printTable(rows: Cell[][]): void {
  const texts = rows.map((row) => row.map(cellText))
  const widths = (texts[0] ?? []).map((_, column) => Math.max(...texts.map((row) => row[column]?.length ?? 0)))
  const line = (row: string[]): string => row.map((text, column) => text.padEnd(widths[column] ?? 0)).join('  ')
  process.stdout.write(texts.map((row) => `${line(row).trimEnd()}\n`).join(''))
}

/** One line for a person, on stderr. It may hold strangers' text. */
export function say(text: string): void {
  process.stderr.write(`${plainText(text, 2000)}\n`)
}
