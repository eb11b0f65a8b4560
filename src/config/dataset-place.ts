// Where a dataset lies, as the operator writes it.
import { resolve } from 'node:path'

export const PLACE_HINT = 'write a folder, or s3://bucket/prefix'

/** `prefix` is empty or ends in a slash. */
export type Place = { folder: string } | { bucket: string; prefix: string }

/** Undefined for any other URL, so that a mistyped one does not become a folder. */
export function readPlace(text: string): Place | undefined {
  if (!/^([a-z][a-z0-9+]*:\/\/|s3:)/i.test(text)) return text === '' ? undefined : { folder: resolve(text) }
  const [, bucket, path = ''] = /^s3:\/\/([a-z0-9][\w.-]*)(\/.*)?$/i.exec(text) ?? []
  const steps = path.split('/').filter(Boolean)
  if (!bucket || steps.some((step) => step === '.' || step === '..')) return undefined
  return { bucket, prefix: steps.map((step) => `${step}/`).join('') }
}

/** One spelling for each place. */
export function placeName(place: Place): string {
  return 'folder' in place ? place.folder : `s3://${place.bucket}/${place.prefix}`.slice(0, -1)
}
