// dataset.json: which files make up the dataset. Replacing it is the one step that commits a change.
import { randomBytes } from 'node:crypto'
import { z } from 'zod'
import { Problem } from '../runtime/problem.js'

export const MANIFEST = 'dataset.json'
const FORMAT = 'relaysonde-dataset'
const VERSION = 1

export const TABLE_NAMES = ['events', 'sightings', 'checks'] as const
export type TableName = (typeof TABLE_NAMES)[number]

const FILE_NAME = /^(?:events|sightings|checks)\/month=\d{4}-\d\d\/(\d{10})-[0-9a-f]{8}\.parquet$/
/** Any date can be signed, so from the year 2100 on all share one folder. Else each event could have a file of its own. */
const FAR = { since: Date.UTC(2100, 0) / 1000, month: '9999-12' }

const whole = z.int().min(0)

/** How far the archive has been read: by `events.seq`, `late_sightings.n`, `relay_metadata.id` and marks of erasure. */
const cursorSchema = z.object({ seq: whole, sighting: whole, check: whole, mark: whole })
export type Cursor = z.infer<typeof cursorSchema>

const fileSchema = z.object({
  name: z.string().regex(FILE_NAME),
  rows: whole,
  bytes: whole,
  /** The dates of its rows. */
  oldest: whole,
  newest: whole,
  /** Where its fingerprints lie in it: the first byte, and the one after the last. */
  keys: z.tuple([whole, whole]),
  /** The archive held all of its rows together with the events up to this seq, so none of those repeats one. */
  head: whole,
  /** When the first of its events expires. */
  expires: whole.optional(),
})
export type DataFile = z.infer<typeof fileSchema>

const manifestSchema = z.object({
  format: z.literal(FORMAT),
  version: z.literal(VERSION),
  id: z.uuid(),
  /** The archive numbers its runs too, and so notices a dataset that knows more than it does. */
  run: whole,
  commit: whole,
  cursor: cursorSchema,
  /** What an earlier archive wrote of checks and sightings reaches up to this time. */
  adoptedUntil: whole.optional(),
  files: z.array(fileSchema),
})
export type Manifest = z.infer<typeof manifestSchema>

export function emptyManifest(id: string, cursor: Cursor): Manifest {
  return { format: FORMAT, version: VERSION, id, run: 0, commit: 0, cursor, files: [] }
}

export function parseManifest(bytes: Uint8Array): Manifest {
  let value: { format?: unknown; version?: unknown } | null
  try {
    value = JSON.parse(new TextDecoder().decode(bytes))
  } catch {
    throw new Problem('invalid', `its ${MANIFEST} is damaged, or is something else's`)
  }
  if (value?.format !== FORMAT) throw holdsSomethingElse()
  if (Number(value.version) > VERSION) throw new Problem('invalid', 'a later version of relaysonde wrote it; upgrade')
  const { data } = manifestSchema.safeParse(value)
  if (!data) throw new Problem('invalid', `its ${MANIFEST} is damaged`)
  return data
}

export const holdsSomethingElse = (): Problem =>
  new Problem('invalid', 'it holds something other than a dataset; name a new or empty folder or prefix')

export const monthOf = (seconds: number): string =>
  seconds < FAR.since ? new Date(seconds * 1000).toISOString().slice(0, 7) : FAR.month

/** Such as `events/month=2026-12`. */
export const partitionOf = ({ name }: { name: string }): string => name.slice(0, name.lastIndexOf('/'))
export const tableOf = (nameOrPartition: string): TableName => nameOrPartition.split('/')[0] as TableName

/** No name is used twice, so a reader never gets parts of two different files. */
export const newFileName = (partition: string, commit: number): string =>
  `${partition}/${String(commit).padStart(10, '0')}-${randomBytes(4).toString('hex')}.parquet`

/** The commit for which a file was written; undefined if it is not one of ours. */
export function commitOf(name: string): number | undefined {
  const [, commit] = FILE_NAME.exec(name) ?? []
  return commit === undefined ? undefined : Number(commit)
}
