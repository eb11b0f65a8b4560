// Rows to Parquet and back, a row group at a time.
import * as zstd from '@bokuweb/zstd-wasm'
import { type AsyncBuffer, parquetMetadataAsync, parquetReadObjects, type SchemaElement } from 'hyparquet'
import { ByteWriter, type ColumnSource, ParquetWriter } from 'hyparquet-writer'
import { messageOf, Problem } from '../runtime/problem.js'
import { packKeys } from './keys.js'
import type { DataFile } from './manifest.js'
import type { ColumnType, Table } from './tables.js'

/** Of rows in memory. Readers like large row groups, but the writer needs several times this to make one. */
export const GROUP_BYTES = 16_000_000
const FOOTER_GUESS = 32_000

await zstd.init()

/** The library's own would take a U+FEFF at the beginning for a byte order mark, and drop it from a signed text. */
const decoder = new TextDecoder('utf-8', { ignoreBOM: true })
const READING = {
  parsers: { stringFromBytes: (bytes: Uint8Array): string => bytes && decoder.decode(bytes) },
  compressors: { ZSTD: (packed: Uint8Array): Uint8Array => zstd.decompress(packed) },
}

const TEXT = { type: 'BYTE_ARRAY', converted_type: 'UTF8', logical_type: { type: 'STRING' } } as const
const PRIMITIVES = {
  text: TEXT,
  name: TEXT,
  int32: { type: 'INT32' },
  int64: { type: 'INT64' },
  boolean: { type: 'BOOLEAN' },
} as const

const bare = (type: ColumnType): keyof typeof PRIMITIVES | 'tags' => type.replace('?', '') as 'tags'

const listOf = (name: string, element: SchemaElement[]): SchemaElement[] => [
  { name, repetition_type: 'REQUIRED', converted_type: 'LIST', logical_type: { type: 'LIST' }, num_children: 1 },
  { name: 'list', repetition_type: 'REPEATED', num_children: 1 },
  ...element,
]

function schemaOf(name: string, column: ColumnType): SchemaElement[] {
  const type = bare(column)
  if (type === 'tags') return listOf(name, listOf('element', schemaOf('element', 'text')))
  return [{ name, ...PRIMITIVES[type], repetition_type: column.endsWith('?') ? 'OPTIONAL' : 'REQUIRED' }]
}

/** Text gets no minimum and maximum, which would rule nothing out. Only the plainest encodings are used, for old readers. */
function sourceOf(name: string, column: ColumnType, values: unknown[]): ColumnSource {
  const each = <From>(convert: (value: From) => unknown): unknown[] =>
    values.map((value) => (value === null ? null : convert(value as From)))
  switch (bare(column)) {
    case 'text':
      // Small Buffers share their memory, and are made much faster than the library's own arrays.
      return { name, data: each((text: string) => Buffer.from(text)), encoding: 'PLAIN', statistics: false }
    case 'name':
    case 'tags':
      return { name, data: values, statistics: false }
    case 'int64':
      return { name, data: each(BigInt), encoding: 'PLAIN' }
    case 'boolean':
      return { name, data: values, encoding: 'PLAIN' }
    default:
      return { name, data: values }
  }
}

/** A file in memory, with what the manifest says of it. */
export interface Encoded extends Omit<DataFile, 'name' | 'head'> {
  content: Uint8Array
}

/** A file that is being made. */
export class Draft<Row> {
  /** Of the rows that are in no row group yet. */
  pendingBytes = 0
  private pending: Row[] = []
  private readonly keys = new Set<number>()
  private readonly out = new ByteWriter()
  private readonly writer: ParquetWriter
  private readonly columns: [name: keyof Row & string, type: ColumnType][]
  private readonly facts: Pick<DataFile, 'rows' | 'oldest' | 'newest' | 'expires'> = {
    rows: 0,
    oldest: Number.MAX_SAFE_INTEGER,
    newest: 0,
  }

  constructor(private readonly table: Table<Row>) {
    this.columns = Object.entries(table.columns) as [keyof Row & string, ColumnType][]
    const root = { name: 'root', num_children: this.columns.length }
    this.writer = new ParquetWriter({
      writer: this.out,
      schema: [root, ...this.columns.flatMap(([name, type]) => schemaOf(name, type))],
      codec: 'ZSTD',
      compressors: { ZSTD: (bytes) => zstd.compress(bytes) },
    })
  }

  /** Of the row groups so far. */
  get bytes(): number {
    return this.out.offset
  }

  add(row: Row): void {
    const { facts, table } = this
    const [date, expiry] = [table.dateOf(row), table.expiryOf?.(row)]
    facts.rows++
    facts.oldest = Math.min(facts.oldest, date)
    facts.newest = Math.max(facts.newest, date)
    if (expiry !== undefined) facts.expires = Math.min(facts.expires ?? expiry, expiry)
    table.noteKeys?.(row, this.keys)
    this.pending.push(row)
    this.pendingBytes += table.sizeOf(row)
    if (this.pendingBytes >= GROUP_BYTES) this.endGroup()
  }

  endGroup(): void {
    const rows = this.pending
    if (rows.length === 0) return
    const valuesOf = (name: keyof Row): unknown[] => rows.map((row) => row[name])
    const columnData = this.columns.map(([name, type]) => sourceOf(name, type, valuesOf(name)))
    void this.writer.write({ columnData, rowGroupSize: rows.length })
    this.pending = []
    this.pendingBytes = 0
  }

  /** Undefined if it has no row. */
  finish(): Encoded | undefined {
    if (this.facts.rows === 0) return undefined
    this.endGroup()
    const start = this.out.offset
    this.out.appendBytes(packKeys(this.keys))
    const keys: Encoded['keys'] = [start, this.out.offset]
    void this.writer.finish()
    return { ...this.facts, bytes: this.out.offset, keys, content: this.out.getBytes() }
  }
}

export interface Readable {
  name: string
  bytes: number
  read(start: number, end: number): Promise<Uint8Array>
}

export const inMemory = (name: string, content: Uint8Array): Readable => ({
  name,
  bytes: content.length,
  read: async (start, end) => content.subarray(start, end),
})

/** The rows of each row group in turn, with only these `columns` if they are given. Dates and counts come as numbers. */
export async function* groupsOf<Row>(
  { name, bytes, read }: Readable,
  columns?: (keyof Row & string)[],
): AsyncGenerator<Row[]> {
  const file: AsyncBuffer = {
    byteLength: bytes,
    slice: async (start, end = bytes) => new Uint8Array(await read(start, end)).buffer,
  }
  const damaged = (error: unknown): never => {
    if (error instanceof Problem) throw error
    throw new Problem('unavailable', `${name} is damaged (${messageOf(error)})`)
  }
  const metadata = await parquetMetadataAsync(file, { initialFetchSize: FOOTER_GUESS }).catch(damaged)
  const wide = metadata.schema.filter(({ type }) => type === 'INT64').map((column) => column.name)
  let rowStart = 0
  for (const { num_rows } of metadata.row_groups) {
    const rowEnd = rowStart + Number(num_rows)
    const rows = await parquetReadObjects({ ...READING, file, metadata, columns, rowStart, rowEnd }).catch(damaged)
    for (const column of wide) {
      for (const row of rows) if (typeof row[column] === 'bigint') row[column] = Number(row[column])
    }
    yield rows as Row[]
    rowStart = rowEnd
  }
}

/** One file with the rows of `sources` that `keeps` is true of; undefined if there are none. */
export async function joined<Row>(
  table: Table<Row>,
  sources: AsyncIterable<Readable> | Readable[],
  keeps: (row: Row) => boolean = () => true,
): Promise<Encoded | undefined> {
  const draft = new Draft(table)
  for await (const source of sources) {
    for await (const rows of groupsOf<Row>(source)) for (const row of rows) if (keeps(row)) draft.add(row)
  }
  return draft.finish()
}
