import { parentPort } from 'node:worker_threads'
import { checkBatch, type RawBatch } from './event-batch.js'

parentPort?.on('message', (batch: RawBatch) => parentPort?.postMessage(checkBatch(batch)))
