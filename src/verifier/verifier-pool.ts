import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'
import pLimit, { type LimitFunction } from 'p-limit'
import { packagePath } from '../runtime/package.js'
import { messageOf } from '../runtime/problem.js'
import type { CheckedBatch, RawBatch } from './event-batch.js'

const MAX_AUTO_THREADS = 4
const TRIES = 3
const IDLE_MS = 60_000
/** More writers only wait for each other, and take the connections that jobs need. */
const WRITERS = 2

interface Task {
  batch: RawBatch
  tries: number
  resolve(result: CheckedBatch): void
  reject(error: Error): void
}

interface Thread {
  worker: Worker
  task?: Task
  idle?: NodeJS.Timeout
}

/** What all ingests of a process share: the threads that check events, and the turns at writing them. */
export class VerifierPool {
  /** Bytes that ingests have taken in and not yet committed. */
  load = 0
  readonly size: number
  readonly write: LimitFunction = pLimit(WRITERS)
  readonly threads = new Set<Thread>()
  private readonly waiting: Task[] = []
  private closed = false

  /** Threads start when there is work, and end after a minute without. */
  constructor(workers: number | 'auto') {
    this.size = workers === 'auto' ? Math.min(availableParallelism(), MAX_AUTO_THREADS) : workers
  }

  /** A batch whose thread dies goes to another. */
  check(batch: RawBatch): Promise<CheckedBatch> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ batch, tries: 0, resolve, reject })
      this.dispatch()
    })
  }

  async close(): Promise<void> {
    this.closed = true
    this.dispatch()
    await Promise.all([...this.threads].map(({ worker }) => worker.terminate()))
  }

  private dispatch(): void {
    for (let task = this.waiting[0]; task; task = this.waiting[0]) {
      if (this.closed) task.reject(new Error('the verifier threads were stopped'))
      else {
        const thread = [...this.threads].find((each) => !each.task) ?? this.spawn()
        if (!thread) return
        clearTimeout(thread.idle)
        thread.task = task
        task.tries++
        thread.worker.ref()
        // Copied, not transferred: the batch is needed again if the thread dies.
        thread.worker.postMessage(task.batch)
      }
      this.waiting.shift()
    }
  }

  private spawn(): Thread | undefined {
    if (this.threads.size >= this.size) return undefined
    const worker = new Worker(packagePath('dist', 'src', 'verifier', 'verifier-thread.js'), {
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 24, maxOldGenerationSizeMb: 512 },
    })
    const thread: Thread = { worker }
    let cause: unknown = 'it exited'
    worker.on('message', (result: CheckedBatch) => {
      thread.task?.resolve(result)
      thread.task = undefined
      thread.idle = setTimeout(() => this.threads.delete(thread) && worker.terminate(), IDLE_MS).unref()
      if (!this.closed) worker.unref()
      this.dispatch()
    })
    worker.on('error', (error) => {
      cause = error
    })
    worker.on('exit', () => {
      const { task } = thread
      clearTimeout(thread.idle)
      this.threads.delete(thread)
      if (task && task.tries < TRIES) this.waiting.unshift(task)
      else task?.reject(new Error(`a verifier thread died ${TRIES} times on one batch: ${messageOf(cause)}`))
      this.dispatch()
    })
    this.threads.add(thread)
    return thread
  }
}
