import { isIP } from 'node:net'
import { parse } from 'tldts'
import type { Refusal } from '../../net/relay-screen.js'
import { decodeText, plainText } from '../../runtime/text.js'

const COMMENT = /^\s*(?:#|\/\/|;\s).*|\s(?:#|\/\/).*/s
const LIST_MARK = /^(?:[-*•]|\d+[.)])\s+/
/** Old Windows programs end a file with Ctrl-Z, which is a control. */
const WRAPPER = /[\s\p{Cf}\p{Cc}"'“”‘’`<>]/u
const RELAY_URL = /\bwss?:\/\/(?:\[[\da-f:.]+\])?[^\s"“”‘’`<>()[\]{}]*/gi
const BARE_ADDRESS = /^(\[[\da-f:.]+\]|[^\s:/@]+)(:\d{1,5})?(?:[/?]\S*)?$/i
const PRIVATE_NAME =
  /(?:^localhost|\.(?:onion|i2p|loki|local|localhost|localdomain|lan|home|internal|intranet|corp|test))$/i
const QUOTED_LIST = /^[^[/]*\[\s*(["'][^[\]]*)\][\s,;}]*$/
const ADDRESS_HEADING = /^(?:relays?[ _-]?)?(?:ur[li]|address|host(?:name)?)s?$/i

export interface SeedList {
  urls: string[]
  bad: { line: number; text: string; reason: string }[]
}

interface Row {
  line: number
  cells: string[]
}

/** What a row gives: texts to take for relays, and texts that might be relays or might not. */
interface Reading {
  addresses: string[]
  doubtful: string[]
}

function unwrap(text: string): string {
  let [from, to] = [0, text.length]
  while (from < to && WRAPPER.test(text.charAt(from))) from++
  while (from < to && WRAPPER.test(text.charAt(to - 1))) to--
  return text.slice(from, to)
}

/** A host, perhaps with a port and a path; not a date, a time, a version, a file's name or an e-mail address. */
function isBareAddress(text: string): boolean {
  const [, host = '', port] = BARE_ADDRESS.exec(text) ?? []
  if (isIP(host.replace(/^\[|\]$/g, '')) || PRIVATE_NAME.test(host)) return true
  const { domain, isIcann } = parse(host)
  return /\p{L}/u.test(host) && (port !== undefined || (domain !== null && isIcann === true))
}

/** The ws:// and wss:// URLs in a cell. One that a space may have cut in two comes with the rest, and is refused. */
function relayUrlsIn(cell: string): string[] {
  return [...cell.matchAll(RELAY_URL)].map(({ 0: url, index }) => {
    const [, rest = ''] = url.split('://')
    const goesOn = /^\s+(?!wss?:)[\p{L}\d.]/iu.test(cell.slice(index + url.length))
    return goesOn && (/\/./.test(rest) || !isBareAddress(rest)) ? cell.slice(index) : unwrap(url)
  })
}

/** A full URL is a relay wherever it stands. Beside one, or beside a lower-case host, `Alpha.one` is a relay's name. */
function readRow(cells: string[], column: number): Reading {
  const urls = cells.flatMap(relayUrlsIn)
  const words = (column < 0 ? cells : cells.slice(column, column + 1)).flatMap((cell) => {
    const parts = cell.split(/\s+/)
    return parts.every(isBareAddress) ? parts : [cell]
  })
  const hosts = words.filter(isBareAddress)
  const unnamed = hosts.filter((host) => !/^\p{Lu}[^.]*\p{Ll}/u.test(host))
  if (urls.length > 0) return { addresses: urls, doubtful: column < 0 ? unnamed : [] }
  const pages = words.filter((word) => word.includes('://'))
  const addresses = [unnamed, pages, hosts].find((found) => found.length > 0) ?? []
  return { addresses, doubtful: addresses === unnamed ? pages : [] }
}

/** The strings of the main list or under `url`, and every full URL, be it key or value. */
function addressesIn(value: unknown, key: string): string[] {
  if (typeof value === 'string') return /^(?:relays|url)$/.test(key) || /^wss?:\/\//i.test(value) ? [value] : []
  if (Array.isArray(value)) return value.flatMap((item) => addressesIn(item, Array.isArray(item) ? '' : key))
  return Object.entries(value ?? {}).flatMap(([name, item]) => [...addressesIn(name, ''), ...addressesIn(item, name)])
}

/** Undefined unless the text is a JSON list or object. */
function jsonRows(text: string): Row[] | undefined {
  if (!/^\s*[[{]/.test(text)) return undefined
  let cells: string[]
  try {
    cells = addressesIn(JSON.parse(text), 'relays')
  } catch {
    return undefined
  }
  let [line, place] = [1, 0]
  return [...new Set(cells)].map((cell) => {
    const next = text.indexOf(cell, place)
    if (next >= 0) [line, place] = [line + text.slice(place, next).split('\n').length - 1, next]
    return { line, cells: [cell] }
  })
}

const cellsOf = (line: string): string[] =>
  line.split(/[,;\t|]/).map((cell) => unwrap(cell.trim().replace(LIST_MARK, '')))

function textRows(text: string): Row[] {
  return text.split('\n').flatMap((written, index) => {
    const line = unwrap(written).replace(COMMENT, '')
    // A list from a script, or JSON with a slip in it: each item stands for itself.
    const items = QUOTED_LIST.exec(line)?.[1]
    const rows = items ? cellsOf(items).map((cell) => [cell]) : [cellsOf(line)]
    return rows.map((cells) => ({ line: index + 1, cells }))
  })
}

/** The relays in a list that a person typed, a spreadsheet saved or a program wrote as JSON. */
export function parseSeedList(bytes: Uint8Array, admit: (text: string) => string | Refusal): SeedList {
  const text = decodeText(bytes)
  const urls = new Set<string>()
  const bad: SeedList['bad'] = []
  const refuse = (line: number, cell: string, reason: string): void => {
    bad.push({ line, text: plainText(cell.replace(/\/\/[^/]*@/, '//…@'), 100), reason })
  }
  let isHeading = true
  let column = -1
  for (const { line, cells } of jsonRows(text) ?? textRows(text)) {
    if (cells.every((cell) => /^[-:[\]{}\s]*$/.test(cell))) continue
    const { addresses, doubtful } = readRow(cells, column < cells.length ? column : -1)
    if (isHeading && addresses.length === 0) {
      if (cells.length > 1) column = cells.findIndex((cell) => ADDRESS_HEADING.test(cell))
      continue
    }
    isHeading = false
    if (addresses.length === 0) refuse(line, cells.filter(Boolean).join(', '), 'it names no relay')
    for (const cell of doubtful) refuse(line, cell, 'it may be a web site; if it is a relay, write it with wss://')
    for (const address of addresses) {
      const admitted = address.includes('\ufffd')
        ? { reason: 'it is in an old code page; save the file as UTF-8' }
        : admit(address)
      if (typeof admitted === 'string') urls.add(admitted)
      else refuse(line, address, admitted.reason)
    }
  }
  return { urls: [...urls], bad }
}
