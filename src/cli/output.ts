import { pipeline } from 'node:stream/promises'
import { codeOf } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'

export type Cell = string | number | boolean | null | undefined

export const isoTime = (seconds: number): string => new Date(seconds * 1000).toISOString().replace('.000', '')

export const jsonLines = (values: object[]): string => values.map((value) => `${JSON.stringify(value)}\n`).join('')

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

/** Aligned columns. Cells may hold strangers' text. */
export function tableText(rows: Cell[][]): string {
  const texts = rows.map((row) => row.map(cellText))
  const widths = (texts[0] ?? []).map((_, column) => Math.max(...texts.map((row) => row[column]?.length ?? 0)))
  const line = (row: string[]): string => row.map((text, column) => text.padEnd(widths[column] ?? 0)).join('  ')
  return texts.map((row) => `${line(row).trimEnd()}\n`).join('')
}

export function printTable(rows: Cell[][]): void {
  process.stdout.write(tableText(rows))
}

/** Events as JSON Lines on stdout, at the reader's pace. */
export async function printEvents(pages: AsyncIterable<object[]>, signal: AbortSignal): Promise<void> {
  async function* text(): AsyncGenerator<string> {
    for await (const page of pages) {
      if (process.stdout.isTTY) for (const event of page) printJson(event)
      else yield jsonLines(page)
    }
  }
  try {
    await pipeline(text, process.stdout, { signal, end: false })
  } catch (error) {
    if (signal.aborted) throw signal.reason
    // `| head` has all that it wants.
    if (codeOf(error) !== 'EPIPE') throw error
  }
}

/** One line for a person, on stderr. It may hold strangers' text. */
export function say(text: string): void {
  process.stderr.write(`${plainText(text, 2000)}\n`)
}
