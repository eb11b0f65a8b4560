import { chmodSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

/**
 * Holds initdb midway, deaf to SIGTERM as on a slow disk, until `release()`. PostgreSQL runs `locale -a` from the PATH
 * while it creates a database, and `env` puts a script in its place.
 */
export function slowInitdb() {
  // Under root initdb runs as another user, who may not reach TMPDIR.
  const folder = mkdtempSync('/tmp/relaysonde-initdb-')
  const [script, mark] = [join(folder, 'locale'), join(folder, 'pid')]
  writeFileSync(script, `#!/bin/sh\ntrap '' TERM\necho $$ > ${mark}\nwhile [ -e ${script} ]; do sleep 0.1; done\n`)
  chmodSync(script, 0o755)
  chmodSync(folder, 0o777)
  return {
    env: { PATH: `${folder}:${process.env.PATH}` },
    /** The id of the script's process, or 0 until initdb has come that far. */
    heldBy: () => (existsSync(mark) ? Number(readFileSync(mark, 'utf8')) : 0),
    release: () => rmSync(folder, { recursive: true, force: true }),
  }
}
