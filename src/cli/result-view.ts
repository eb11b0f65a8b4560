import { printTable } from './output.js'

type Row = Record<string, unknown>

const TIME_FIELDS = new Set(['checkedAt', 'lastSeen', 'since', 'until'])
/** Of a relay's many fields, those that fit on a line. */
const RELAY_COLUMNS = ['url', 'online', 'rtt.open', 'monitors', 'country', 'software']

const isRow = (value: unknown): value is Row => typeof value === 'object' && value !== null && !Array.isArray(value)
const isRows = (value: unknown): value is Row[] => Array.isArray(value) && isRow(value[0])

function flatten(row: Row, prefix = ''): [string, unknown][] {
  return Object.entries(row).flatMap(([key, value]): [string, unknown][] => {
    if (key === 'support') return []
    if (isRow(value)) return flatten(value, `${prefix}${key}.`)
    const isTime = TIME_FIELDS.has(key) && typeof value === 'number' && value > 0 && value < 2 ** 35
    return [[prefix + key, isTime ? new Date(value * 1000).toISOString().replace('.000', '') : value]]
  })
}

function cell(value: unknown): string | boolean | null {
  if (value === null || value === undefined || typeof value === 'boolean') return value ?? null
  return Array.isArray(value) ? value.join(' ') || null : String(value)
}

/** Any job's result for a person: its lists as tables, then the rest as names and values. */
export function printResult(result: Row): void {
  const fields = flatten(result)
  for (const [, rows] of fields) {
    if (!isRows(rows)) continue
    const lines = rows.map((row) => new Map(flatten(row)))
    const all = [...new Set(lines.flatMap((line) => [...line.keys()]))].filter((name) => !name.startsWith('timeout.'))
    const columns = RELAY_COLUMNS.every((name) => all.includes(name)) ? RELAY_COLUMNS : all
    printTable([columns, ...lines.map((line) => columns.map((name) => cell(line.get(name))))])
    process.stdout.write('\n')
  }
  printTable(fields.filter(([, value]) => !isRows(value)).map(([name, value]) => [name, cell(value)]))
}
