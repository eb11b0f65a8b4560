// Parquet is made and read in a thread, so that jobs are answered meanwhile, and the memory goes back when it ends.
import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import type { Place } from '../config/dataset-place.js'
import type { AwsSettings } from '../config/environment.js'
import { packagePath } from '../runtime/package.js'
import { Problem, type ProblemCode } from '../runtime/problem.js'
import { abortable } from '../runtime/signals.js'
import type { DatasetReader } from './reader.js'
import type { DatasetWriter } from './writer.js'

export interface Roles {
  writer: DatasetWriter
  reader: DatasetReader
}

export interface ThreadStart {
  role: keyof Roles
  place: Place
  aws: AwsSettings
}

export type ThreadCall = [method: string, args: unknown[]]
export type ThreadReply = { result: unknown } | { problem: [ProblemCode, string] } | { error: unknown }

/** An object in the thread. A call has to end before the next begins. */
export type Remote<Local> = {
  [Name in keyof Local]: Local[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : never
}

/** To abort or end it in the middle of a call is to kill it, which a dataset is made to bear. */
export class DatasetThread<Role extends keyof Roles> {
  readonly remote: Remote<Roles[Role]>
  private readonly worker: Worker
  private crash?: unknown

  constructor(
    start: ThreadStart & { role: Role },
    private readonly signal: AbortSignal,
  ) {
    this.worker = new Worker(packagePath('dist', 'src', 'dataset', 'thread-main.js'), {
      workerData: start,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 48, maxOldGenerationSizeMb: 1024 },
    })
    this.worker.on('error', (error) => {
      this.crash = error
    })
    const methodNamed =
      (method: string) =>
      (...args: unknown[]): Promise<unknown> =>
        this.call([method, args])
    this.remote = new Proxy({} as Remote<Roles[Role]>, { get: (_, method: string) => methodNamed(method) })
  }

  async end(): Promise<void> {
    await this.worker.terminate()
  }

  private async call(message: ThreadCall): Promise<unknown> {
    const { worker, signal } = this
    if (this.crash) throw this.crash
    signal.throwIfAborted()
    worker.postMessage(message)
    const [reply] = (await abortable(once(worker, 'message'), signal)) as [ThreadReply]
    if ('result' in reply) return reply.result
    throw 'problem' in reply ? new Problem(...reply.problem) : reply.error
  }
}
