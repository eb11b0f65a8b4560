import { getPriority, setPriority } from 'node:os'
import { parentPort, workerData } from 'node:worker_threads'
import { Problem } from '../runtime/problem.js'
import { openTarget } from './open-target.js'
import { DatasetReader } from './reader.js'
import type { ThreadCall, ThreadReply, ThreadStart } from './thread.js'
import { DatasetWriter } from './writer.js'

// As for the verifier's threads: jobs go first when cores are short.
if (process.platform === 'linux') setPriority(Math.min(19, getPriority() + 5))

const { role, place, aws }: ThreadStart = workerData
let local: object | undefined

async function answer([method, args]: ThreadCall): Promise<ThreadReply> {
  try {
    local ??= new (role === 'writer' ? DatasetWriter : DatasetReader)(openTarget(place, aws))
    return { result: await Reflect.apply(Reflect.get(local, method), local, args) }
  } catch (error) {
    return error instanceof Problem ? { problem: [error.code, error.message] } : { error }
  }
}

parentPort?.on('message', async (call: ThreadCall) => parentPort?.postMessage(await answer(call)))
