import type { z } from 'zod'
import { jobs as handlers } from '../../handlers/index.js'
import { buildConfig } from '../config/load.js'
import type { Config } from '../config/schema.js'
import { Dialer } from '../net/dialer.js'
import { RelayConnection } from '../net/relay-connection.js'
import type { Problem } from '../runtime/problem.js'
import { type Answer, askOn, jobName, type AskOptions as PortableOptions } from './ask.js'
import type { JobName, JobResult } from './job-table.js'
import { verified } from './node.js'
import type { Connect } from './web-socket.js'

export * from './vocabulary.js'

const SOCKET = { trusted: true, timeoutMs: 20_000, pingMs: 15_000 }

export interface AskOptions<Name extends JobName = JobName> extends PortableOptions<Name> {
  /** Proxies and name servers. Default: none, and the system's. */
  network?: Config['network']
}

type JobSchemas = {
  [Name in JobName]: { kind: number; about: string; params: z.ZodObject; result: z.ZodType<JobResult<Name>> }
}

/** Each job's kind and zod schemas, by name. `z.toJSONSchema` turns a schema into JSON Schema. */
export const jobs = Object.fromEntries(
  handlers.map(({ name, kind, about, params, result }) => [name, { kind, about, params, result }]),
) as unknown as JobSchemas

/**
 * As `relaysonde/client` has it, but through the bot's own dialer, and with the result checked against its whole schema.
 * An abort rejects with the signal's reason, and a callback's error is passed on as it is.
 */
export async function ask<Name extends JobName>(name: Name, options: AskOptions<NoInfer<Name>>): Promise<Answer<Name>> {
  const schema = jobs[jobName(name)].result
  const dialer = new Dialer(options?.network ?? buildConfig([]).network)
  const connect: Connect = (url, signal) => RelayConnection.open(dialer, url, { ...SOCKET, signal })
  const askHere = askOn({ connect, verified }, (_, result) => schema.safeParse(result).success)
  return askHere(name, options).catch((problem: Problem) => Promise.reject(problem.cause ?? problem))
}
