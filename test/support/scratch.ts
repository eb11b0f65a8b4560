import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

/** A new folder that only its owner can enter, which under root is the hard case for the embedded database. */
export function scratchFolder() {
  const path = mkdtempSync(join(process.env.SCRATCH_DIR ?? tmpdir(), 'relaysonde-'))
  return { path, remove: () => rmSync(path, { recursive: true, force: true, maxRetries: 5 }) }
}
