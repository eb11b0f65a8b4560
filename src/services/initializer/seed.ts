import { readFile } from 'node:fs/promises'
import type { Counts } from '../../runtime/component.js'
import { packagePath } from '../../runtime/package.js'
import { codeOf, messageOf, Problem } from '../../runtime/problem.js'
import { decodeText, plainText } from '../../runtime/text.js'
import { insertRelays } from '../../store/relays/relays.js'
import type { Context } from '../context.js'
import { type Refusal, relayScreen } from '../relay-screen.js'

const MAX_REPORTED_LINES = 20
const COMMENT = /^\s*(?:#|\/\/|;\s).*|\s(?:#|\/\/).*/s
const LIST_MARK = /^(?:[-*•]|\d+[.)])\s+/
const WRAPPING = /^[\s\p{Cf}"'“”‘’<]+|[\s\p{Cf}"'“”‘’>]+$/gu
const ADDRESS_LIKE = /:\/\/|^\S+[.:]\S+$|^localhost$/i

interface SeedList {
  urls: string[]
  bad: { line: number; text: string; reason: string }[]
}

/** One relay a line. Of a spreadsheet's row, the first cell that looks like an address is taken. */
export function parseSeedList(bytes: Uint8Array, admit: (text: string) => string | Refusal): SeedList {
  const urls = new Set<string>()
  const bad: SeedList['bad'] = []
  let isHeading = true
  for (const [index, line] of decodeText(bytes).split('\n').entries()) {
    const cells = line
      .slice(0, 4096)
      .replace(WRAPPING, '')
      .replace(COMMENT, '')
      .split(/[,;\t]/)
      .map((cell) => cell.trim().replace(LIST_MARK, '').replace(WRAPPING, ''))
      // Old Windows programs end a file with Ctrl-Z.
      .filter((cell) => cell !== '' && cell !== '\x1a')
    const address = cells.find((cell) => ADDRESS_LIKE.test(cell) && !/^[\d.]{1,6}$/.test(cell))
    if (cells.length === 0 || (isHeading && address === undefined)) continue
    isHeading = false
    const text = address ?? cells.join(', ')
    const admitted = text.includes('\ufffd')
      ? { reason: 'it is in an old code page; save the file as UTF-8' }
      : admit(text)
    if (typeof admitted === 'string') urls.add(admitted)
    else
      bad.push({ line: index + 1, text: plainText(text.replace(/\/\/[^/]*@/, '//…@'), 100), reason: admitted.reason })
  }
  return { urls: [...urls], bad }
}

/** Adds the relays of the seed file. A bad line is reported, and costs no other. */
export async function seedRelays(context: Pick<Context, 'config' | 'db' | 'dialer' | 'log'>): Promise<Counts> {
  const { config, db, log } = context
  if (!config.seed.enabled) return { seeded: 0 }
  const file = config.seed.file_path ?? packagePath('config', 'seed-relays.txt')
  const bytes = await readFile(file).catch((error) => {
    const fault = codeOf(error) === 'ENOENT' ? 'does not exist' : `cannot be read (${messageOf(error)})`
    throw new Problem('invalid', `seed.file_path: ${file} ${fault}; name a file with one relay a line, or null`)
  })
  const { urls, bad } = parseSeedList(bytes, relayScreen(context, 'typed'))
  for (const [index, { line, text, reason }] of bad.entries()) {
    log[index < MAX_REPORTED_LINES ? 'warn' : 'debug'](
      { file, line },
      `seed line ${line} skipped: "${text}": ${reason}`,
    )
  }
  if (bad.length > MAX_REPORTED_LINES) {
    log.warn({ file }, `${bad.length - MAX_REPORTED_LINES} more seed lines skipped; --log-level debug lists them`)
  }
  if (urls.length === 0)
    log.warn({ file }, 'the seed file names no relay; write one a line, as wss://relay.example.com')
  const { added, capped } = await insertRelays(
    db.sql,
    urls.map((url) => ({ url, source: 'seed', vouched: true })),
  )
  if (capped > 0) log.warn({ file, capped }, 'some seed relays were left out, because their host has too many')
  return { seeded: added, refused: bad.length, capped }
}
