import type { Command } from 'commander'
import type { Context } from '../context.js'
import { Problem } from '../runtime/problem.js'
import { defineCommand, settingsOf, withApp } from './command.js'
import { openDataset } from './dump/dataset.js'
import { type EventSource, openDump } from './dump/dump.js'
import { printJson } from './output.js'
import { ProgressBar } from './progress.js'
import { failIfStrict, strictOption } from './strict.js'

const CHECK_EVERY_MS = 1000

export function importCommand(): Command {
  const examples = ['events.jsonl', 'backup.json.gz --strict', '< events.jsonl', './dataset']
  return defineCommand('import', 'verify the events in a file or a dataset, and add them to the archive', examples)
    .argument(
      '[file]',
      "JSON Lines, an array, relay messages or a script backup, gzipped or not; or a dataset's folder or s3:// URL; by default stdin",
    )
    .option('--json', 'print the counts as JSON')
    .addOption(strictOption('anything was rejected'))
    .action(async (file: string | undefined, options: { json?: boolean; strict?: boolean }, command: Command) => {
      const settings = settingsOf(command)
      const progress = new ProgressBar()
      const dataset = file === undefined ? undefined : openDataset(file, settings.environment.aws, progress.say)
      const dump = dataset ?? openDump(file, progress.say)
      const { valid, stored, ephemeral, excluded } = await withApp(
        settings,
        async (app, signal) => {
          await app.openArchive()
          return importEvents(app.context, dump, progress, signal)
        },
        { needsKey: false },
      )
      const { rejected } = dump
      const passed = ephemeral > 0 ? `, ${ephemeral} ephemeral and so not kept` : ''
      const barred = excluded > 0 ? `, ${excluded} banned, excluded or vanished and so not kept` : ''
      const duplicates = valid - stored - excluded
      if (options.json)
        printJson({ stored, duplicates, rejected, ephemeral: ephemeral || undefined, excluded: excluded || undefined })
      else
        process.stdout.write(
          `${stored} stored, ${duplicates} already in the archive, ${rejected} rejected${passed}${barred}\n`,
        )
      dump.finish(valid + ephemeral)
      failIfStrict(options, rejected > 0 && `${rejected} rejected`)
    })
}

async function importEvents(
  { db, config, archive }: Context,
  dump: EventSource,
  progress: ProgressBar,
  signal: AbortSignal,
): Promise<{ valid: number; stored: number; ephemeral: number; excluded: number }> {
  const [{ Ingest }, { OPERATOR }, { VerifierPool }] = await Promise.all([
    import('../store/archive/ingest.js'),
    import('../store/archive/owner.js'),
    import('../verifier/verifier-pool.js'),
  ])
  let checkedAt = Number.NEGATIVE_INFINITY
  const pool = new VerifierPool(config.synchronizer.concurrency.workers)
  const ingest = new Ingest({
    sql: db.sql,
    pool,
    keeper: archive,
    signal,
    onReject: ({ label, cause, reason }) =>
      dump.reject(
        label,
        cause === 'id' ? `${reason}; it was edited, or saved in an encoding other than UTF-8` : reason,
      ),
    onCommit: () => progress.update({ events: ingest.counts.valid, fraction: dump.fraction }),
  })

  // A pipe may trickle for ever. A failure here is kept, and thrown by the next `room` or `flush`.
  const trickle = setInterval(() => ingest.flush().catch(() => {}), CHECK_EVERY_MS)
  try {
    for await (const records of dump.records(signal)) {
      if (performance.now() - checkedAt > CHECK_EVERY_MS) {
        checkedAt = performance.now()
        const refusal = await archive.refusal(OPERATOR)
        if (refusal) throw new Problem('unavailable', `stopped before ${dump.where(records[0]?.line ?? 0)}: ${refusal}`)
      }
      for (const { line, json } of records) {
        ingest.add(json, line)
        if (ingest.full) await ingest.room()
      }
    }
    await ingest.flush()
    return { ...ingest.counts, ephemeral: ingest.ephemeral, excluded: ingest.excluded }
  } catch (error) {
    if (signal.aborted) {
      throw new Problem('unavailable', 'interrupted; run it again to go on: what is already stored is passed over')
    }
    // What came before a damaged part or a full archive is kept.
    await ingest.flush()
    const { valid } = ingest.counts
    if (!(error instanceof Problem) || valid === 0) throw error
    throw new Problem(error.code, `${error.message}. The ${valid} events before that are in the archive`)
  } finally {
    clearInterval(trickle)
    await pool.close()
    progress.clear()
  }
}
