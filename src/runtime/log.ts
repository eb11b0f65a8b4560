import { createRequire } from 'node:module'
import { type Logger, pino } from 'pino'
import type { PrettyOptions, PrettyStream } from 'pino-pretty'
import { codeOf, messageOf, Problem } from './problem.js'
import { hideSecrets } from './secrets.js'

export type { Logger }

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const
export type LogLevel = (typeof LOG_LEVELS)[number]

// Only these fields: a Postgres error also carries its query's parameters, which may be a customer's private input.
function describeError(error: unknown): object {
  const code = codeOf(error)
  const isBug = error instanceof Error && !(error instanceof Problem) && code === undefined
  return { message: messageOf(error), code, stack: isBug ? error.stack : undefined }
}

// JSON escapes C0 controls, but pino-pretty decodes them again, and C1 controls pass through JSON as they are.
const disarm = (line: string): string =>
  line.replace(/\\\\|\\u00[01][0-9a-f]|\\[bfnr]|[\u007f-\u009f]/g, (match) => (match === '\\\\' ? match : '\ufffd'))

/** Loaded only for a terminal. */
const pretty = (options: PrettyOptions): PrettyStream => createRequire(import.meta.url)('pino-pretty')(options)

/** JSON lines when `stream` is piped, readable lines on a terminal. Log errors as `{ err }`. */
export function createLogger(level: LogLevel, stream: NodeJS.WritableStream & { isTTY?: boolean }): Logger {
  const readable = stream.isTTY
    ? pretty({
        destination: stream,
        singleLine: true,
        translateTime: 'SYS:HH:MM:ss',
        ignore: 'pid,component',
        messageFormat: '{if component}{component}: {end}{msg}',
        errorLikeObjectKeys: [],
      })
    : undefined
  return pino(
    { level, base: { pid: process.pid }, serializers: { err: describeError } },
    { write: (line) => (readable ? readable.write(disarm(hideSecrets(line))) : stream.write(hideSecrets(line))) },
  )
}
