import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { findProgram } from './programs.js'

export const DUCKDB = findProgram('duckdb', 'that read a dataset with DuckDB')

/** It would otherwise download an extension that a query seems to need. */
const SETTINGS = 'set autoinstall_known_extensions = false; set autoload_known_extensions = false; set threads = 1;'

/** The rows of a query, run in `folder`. */
export async function duck(folder: string, query: string) {
  const args = ['-no-init', '-bail', '-json', '-c', `${SETTINGS} ${query}`]
  const { stdout } = await promisify(execFile)(DUCKDB, args, { cwd: folder, maxBuffer: 2 ** 28 })
  return JSON.parse(stdout || '[]')
}
