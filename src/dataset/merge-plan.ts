// Which small files to make into one.
import { type DataFile, partitionOf } from './manifest.js'

/** A merged file is made in memory, and is written anew for each erasure in it. */
const MOST_BYTES = 40_000_000
const SMALL_BYTES = MOST_BYTES / 5
/** To write this much again costs no more than a request does. */
const TINY_BYTES = 100_000
const LEAST_FILES = 5

/**
 * Files of one table and month, in the order in which they were written. A file joins only others that are together at
 * least as large, so that a row is written again a few times in all, and not with each new file.
 */
export function nextMerge<File extends Pick<DataFile, 'name' | 'bytes'>>(files: File[]): File[] | undefined {
  const partitions = new Map<string, File[]>()
  for (const file of files.filter(({ bytes }) => bytes <= SMALL_BYTES).sort((a, b) => a.bytes - b.bytes)) {
    const partition = partitionOf(file)
    partitions.get(partition)?.push(file) ?? partitions.set(partition, [file])
  }
  for (const small of partitions.values()) {
    let [count, total] = [0, 0]
    for (const [index, { bytes }] of small.entries()) {
      if (total + bytes > MOST_BYTES) break
      if (bytes <= Math.max(TINY_BYTES, total)) count = index + 1
      total += bytes
    }
    if (count >= LEAST_FILES) return files.filter((file) => small.indexOf(file) >= 0 && small.indexOf(file) < count)
  }
  return undefined
}
