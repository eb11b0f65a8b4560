import { closeSync, fstatSync, openSync } from 'node:fs'
import { codeOf, messageOf, Problem } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'

const CAUSES: Record<string, string> = {
  ENOENT: 'there is no such file',
  ENOTDIR: 'there is no such file',
  EACCES: 'this user may not read it',
}

/** Opens a file that was named on the command line, or says in plain words why not. A pipe has 0 `bytes`. */
export function openNamedFile(file: string, prefix = ''): { fd: number; bytes: number } {
  const refusal = (cause: string): Problem =>
    new Problem('invalid', `${prefix}cannot read ${plainText(file)}: ${cause}`)
  let fd: number
  try {
    fd = openSync(file, 'r')
  } catch (error) {
    throw refusal(CAUSES[codeOf(error) ?? ''] ?? messageOf(error))
  }
  const stats = fstatSync(fd)
  if (!stats.isDirectory()) return { fd, bytes: stats.size }
  closeSync(fd)
  throw refusal('it is a folder')
}
