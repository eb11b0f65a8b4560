import { open } from 'node:fs/promises'
import { addAbortSignal, type Readable } from 'node:stream'
import type { Command } from 'commander'
import type { Config } from '../config/schema.js'
import { codeOf, messageOf, Problem } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'
import type { Sql } from '../store/database.js'
import { defineCommand, settingsOf, withApp } from './command.js'
import { linesOf } from './lines.js'
import { printJson } from './output.js'
import { ProgressBar } from './progress.js'

const CHECK_EVERY_MS = 1000

interface Source {
  stream: Readable
  /** Unknown for a pipe. */
  bytes?: number
}

export function importCommand(): Command {
  const examples = ['events.jsonl', '< events.jsonl']
  return defineCommand('import', 'verify events, one JSON object a line, and add them to the archive', examples)
    .argument('[file]', 'by default, standard input')
    .option('--json', 'print the counts as JSON')
    .action(async (file: string | undefined, options: { json?: boolean }, command: Command) => {
      const settings = settingsOf(command)
      const source = await openSource(file)
      const { valid, stored, rejected } = await withApp(settings, async (app, signal) => {
        await app.borrow()
        return importEvents(app.context.db.sql, settings.config, source, signal)
      })
      if (options.json) printJson({ stored, duplicates: valid - stored, rejected })
      else process.stdout.write(`${stored} stored, ${valid - stored} already in the archive, ${rejected} rejected\n`)
      if (valid === 0 && rejected > 0) {
        throw new Problem('unavailable', "no line held a valid event; give one a line (for a JSON array: jq -c '.[]')")
      }
    })
}

async function openSource(file: string | undefined): Promise<Source> {
  if (file === undefined || file === '-') {
    if (process.stdin.isTTY) throw new Problem('invalid', 'name a file of events, or pipe them in')
    return { stream: process.stdin }
  }
  const handle = await open(file).catch((error) => {
    const why = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error)
    throw new Problem('invalid', `cannot read ${plainText(file)}: ${why}`)
  })
  const stats = await handle.stat()
  if (stats.isDirectory()) throw new Problem('invalid', `${plainText(file)} is a folder; name a file of events`)
  return { stream: handle.createReadStream({ highWaterMark: 2 ** 18 }), bytes: stats.size || undefined }
}

async function importEvents(
  sql: Sql,
  config: Config,
  source: Source,
  signal: AbortSignal,
): Promise<{ valid: number; stored: number; rejected: number }> {
  const [{ MAX_EVENT_BYTES }, { Ingest }, { storageRefusal }, { VerifierPool }] = await Promise.all([
    import('../verifier/event-batch.js'),
    import('../store/archive/ingest.js'),
    import('../store/archive/storage.js'),
    import('../verifier/verifier-pool.js'),
  ])
  const progress = new ProgressBar()
  let [rejected, bytesRead, checkedAt] = [0, 0, Number.NEGATIVE_INFINITY]
  const reject = (line: number, reason: string): void => {
    rejected++
    progress.clear()
    process.stderr.write(`line ${line}: ${reason}\n`)
  }
  const pool = new VerifierPool(config.synchronizer.concurrency.workers)
  const ingest = new Ingest({
    sql,
    pool,
    signal,
    onReject: ({ label, cause, reason }) =>
      reject(label, cause === 'id' ? `${reason}; it was edited, or saved in an encoding other than UTF-8` : reason),
    onCommit: () =>
      progress.update({ events: ingest.counts.valid, fraction: source.bytes && bytesRead / source.bytes }),
  })

  async function* chunks(): AsyncGenerator<Buffer> {
    for await (const chunk of addAbortSignal(signal, source.stream) as AsyncIterable<Buffer>) {
      if (bytesRead === 0) refuseCompressed(chunk)
      bytesRead += chunk.length
      yield chunk
    }
  }

  // A pipe may trickle for ever. A failure here is kept, and thrown by the next `room` or `flush`.
  const trickle = setInterval(() => ingest.flush().catch(() => {}), CHECK_EVERY_MS)
  try {
    for await (const lines of linesOf(chunks(), MAX_EVENT_BYTES)) {
      if (lines[0] && performance.now() - checkedAt > CHECK_EVERY_MS) {
        checkedAt = performance.now()
        const refusal = await storageRefusal(sql, config)
        if (refusal) {
          await ingest.flush()
          throw new Problem('unavailable', `stopped before line ${lines[0].number}: ${refusal}`)
        }
      }
      for (const { number, text } of lines) {
        if (text === undefined) reject(number, `the line is longer than ${MAX_EVENT_BYTES} characters`)
        // Lines that were copied out of a JSON array keep their comma.
        else ingest.add(Buffer.from(text.endsWith(',') ? text.slice(0, -1) : text), number)
        if (ingest.full) await ingest.room()
      }
    }
    await ingest.flush()
    return { ...ingest.counts, rejected }
  } catch (error) {
    if (!signal.aborted) throw error
    throw new Problem('unavailable', 'interrupted; run it again to go on: what is already stored is passed over')
  } finally {
    clearInterval(trickle)
    await pool.close()
    progress.clear()
  }
}

const UNPACKERS = { '1f8b': 'zcat', '28b52ffd': 'zstdcat', fd377a58: 'xzcat', '504b0304': 'unzip -p' }

function refuseCompressed(start: Buffer): void {
  const [, unpacker] = Object.entries(UNPACKERS).find(([mark]) => start.toString('hex', 0, 4).startsWith(mark)) ?? []
  if (unpacker) throw new Problem('invalid', `the input is compressed; use: ${unpacker} FILE | relaysonde import`)
}
