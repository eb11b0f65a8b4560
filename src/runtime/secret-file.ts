import { existsSync, linkSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { codeOf } from './problem.js'
import { keepSecret } from './secrets.js'
import { decodeText } from './text.js'

/** Reads a secret, making it first if there is none. A kill or a second process never leaves half of one, or two. */
export function readOrCreateSecret(path: string, make: () => string): string {
  if (!existsSync(path)) {
    const draft = `${path}.${process.pid}`
    try {
      writeFileSync(draft, `${make()}\n`, { mode: 0o600, flush: true })
      linkSync(draft, path)
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error
    } finally {
      rmSync(draft, { force: true })
    }
  }
  const secret = decodeText(readFileSync(path)).trim()
  keepSecret(secret)
  return secret
}
