import { Problem } from '../runtime/problem.js'

/**
 * A folder or a bucket. Names are relative to it, with slashes. What it throws is a Problem that gives the cause
 * without the place, because health shows it to anyone.
 */
export interface Target {
  /** Every file under `folder`, which is empty or ends in a slash. */
  list(folder: string): AsyncGenerator<{ name: string; bytes: number }>
  /** The bytes from `start` up to `end`. */
  read(name: string, start: number, end: number): Promise<Uint8Array>
  /** A small file, with what `write` needs to replace just this state of it; undefined if there is none. */
  readWhole(name: string): Promise<{ bytes: Uint8Array; version: string } | undefined>
  /**
   * The file appears whole or not at all, and lasts once this resolves to its version. With `over` it is written only if
   * that is its present version, or for null if there is none.
   */
  write(name: string, bytes: Uint8Array, over?: string | null): Promise<string>
  /** A file that is not there is no failure. */
  remove(name: string): Promise<void>
  /** Removes what writes that were cut short have left. */
  removeDrafts?(): Promise<void>
}

export const changedMeanwhile = (): Problem =>
  new Problem('unavailable', 'another process wrote to it meanwhile, or it was taken away')
