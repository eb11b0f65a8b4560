import type { Job, Lines, Reader } from '../../jobs/job.js'
import type { Problem } from '../../runtime/problem.js'
import { hideSecrets } from '../../runtime/secrets.js'
import { plainText } from '../../runtime/text.js'
import { bullets, count, relayName, utcTime } from '../../runtime/wording.js'
import type { LeftOut } from '../../shapes/person.js'

const MAX_LINES = 40
/** An invoice fits. */
const MAX_LINE_LENGTH = 1000
const MAX_FIELDS = 12
const FIELDS_IN_A_ROW = 4
const TIME_FIELD = /(At|Seen|Until)$|^(since|until)$/

type Row = Record<string, unknown>

const isRow = (value: unknown): value is Row => typeof value === 'object' && value !== null && !Array.isArray(value)
const isSaid = (value: unknown): boolean =>
  value !== undefined && (Object(value) !== value || Object.keys(value as Row).length > 0)
const label = (name: string): string => name.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`)

function inWords(name: string, value: unknown): string {
  if (value === null) return 'unknown'
  if (typeof value === 'boolean') return value ? 'yes' : 'no'
  if (typeof value === 'number') return TIME_FIELD.test(name) && value > 0 ? utcTime(value) : count(value)
  if (Array.isArray(value)) {
    const isShort = value.length <= 8 && value.every((item) => typeof item === 'number')
    return isShort ? value.join(', ') : count(value.length)
  }
  if (!isRow(value)) return plainText(relayName(String(value)), 80)
  return Object.entries(value)
    .filter(([, inner]) => isSaid(inner) && inner !== null && !isRow(inner))
    .slice(0, FIELDS_IN_A_ROW)
    .map(([key, inner]) => (key === 'url' ? inWords(key, inner) : `${label(key)} ${inWords(key, inner)}`))
    .join(', ')
}

/** For a job with no wording of its own: a line for each field, and the first rows of each list. */
function derived(result: unknown): string[] {
  const lines = Object.entries(isRow(result) ? result : { result })
    .filter(([name, value]) => isSaid(value) && name !== 'leftOut' && name !== 'digest')
    .slice(0, MAX_FIELDS)
    .flatMap(([name, value]) => {
      const heading = `${label(name).replace(/^./, (letter) => letter.toUpperCase())}:`
      if (!Array.isArray(value)) return `${heading} ${inWords(name, value)}`
      return [heading, ...bullets(value.map((item) => inWords('', item)))]
    })
  return lines.length > 0 ? lines : ['Nothing was found.']
}

/** The text of a message. Strangers' words within a line cannot make it two. */
export function messageText(lines: Lines): string {
  const kept = lines.filter((line) => typeof line === 'string').map((line) => plainText(line, MAX_LINE_LENGTH))
  return (kept.length > MAX_LINES ? [...kept.slice(0, MAX_LINES), '…'] : kept).join('\n').trim()
}

export function resultLines(
  { say }: Pick<Job, 'say'>,
  result: unknown,
  reader: Reader<Record<string, unknown>>,
): Lines {
  const { leftOut = [] } = (isRow(result) ? result : {}) as { leftOut?: LeftOut[] }
  const unused = leftOut.map(({ url, reason }) => `${relayName(url)}: ${reason}`)
  return [
    ...(say?.(result, reader) ?? derived(result)),
    ...(unused.length > 0 ? ['', 'Left out:', ...bullets(unused, 3)] : []),
  ]
}

export function refusalLines({ code, message }: Problem, job: Job | undefined): Lines {
  const cause = hideSecrets(message).replace(/^(input: |param )/, '')
  return [`Sorry: ${cause}`, code === 'invalid' && job?.example && `For example: ${job.example[0]}`]
}
