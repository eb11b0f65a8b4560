import { getPriority, setPriority } from 'node:os'
import { parentPort } from 'node:worker_threads'
import { checkBatch, type RawBatch } from './event-batch.js'

// Jobs and round trips go first when cores are short. Only on Linux does this leave the other threads as they are.
if (process.platform === 'linux') setPriority(Math.min(19, getPriority() + 5))

parentPort?.on('message', (batch: RawBatch) => parentPort?.postMessage(checkBatch(batch)))
