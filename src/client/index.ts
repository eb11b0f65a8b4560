import type { z } from 'zod'
import { jobs as handlers } from '../../handlers/index.js'
import type { JobName, JobResult } from './ask.js'

export { Problem, type ProblemCode } from '../runtime/problem.js'
export type { Check } from '../shapes/check.js'
export type { RelayState } from '../shapes/relay-state.js'
export type { Sync } from '../shapes/sync-report.js'
export { type Answer, type AskOptions, ask, type Feedback, type JobName, type JobResult } from './ask.js'

type JobSchemas = {
  [Name in JobName]: { kind: number; about: string; params: z.ZodObject; result: z.ZodType<JobResult<Name>> }
}

/** Each job's kind and zod schemas, by name. `z.toJSONSchema` turns a schema into JSON Schema. */
export const jobs = Object.fromEntries(
  handlers.map(({ name, kind, about, params, result }) => [name, { kind, about, params, result }]),
) as unknown as JobSchemas
