import { randomBytes } from 'node:crypto'
import { accessSync, constants, existsSync, realpathSync, statSync } from 'node:fs'
import { open, rename, rm } from 'node:fs/promises'
import { dirname } from 'node:path'
import { codeOf, messageOf, Problem } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'

const CAUSES: Record<string, string> = {
  ENOENT: 'there is no such folder',
  ENOTDIR: 'there is no such folder',
  EACCES: 'this user may not write there',
  EROFS: 'the disk is read-only',
  ENOSPC: 'the disk is full',
}

const causeOf = (error: unknown): string => CAUSES[codeOf(error) ?? ''] ?? messageOf(error)

/** Before the work whose result is to go there. Resolves a link, so that the file behind it is the one replaced. */
export function writablePath(file: string): string {
  const refusal = (cause: string): Problem => new Problem('invalid', `cannot write ${plainText(file)}: ${cause}`)
  if (existsSync(file) && !statSync(file).isFile()) throw refusal('it is not a file')
  try {
    const path = existsSync(file) ? realpathSync(file) : file
    accessSync(`${dirname(path)}/`, constants.W_OK)
    return path
  } catch (error) {
    throw refusal(causeOf(error))
  }
}

/** Writes beside `path`, and gives the file that name only once it is on the disk and `check` has passed it. */
export async function writeWhole(
  path: string,
  text: AsyncIterable<string>,
  check: (draft: string) => Promise<void>,
): Promise<void> {
  const draft = `${path}.${randomBytes(4).toString('hex')}.part`
  try {
    const file = await open(draft, 'wx', 0o600)
    try {
      for await (const piece of text) await file.appendFile(piece)
      await file.sync()
    } finally {
      await file.close()
    }
    await check(draft)
    await rename(draft, path)
  } catch (error) {
    await rm(draft, { force: true })
    if (!((codeOf(error) ?? '') in CAUSES)) throw error
    throw new Problem('unavailable', `cannot write ${plainText(path)}: ${causeOf(error)}`)
  }
}
