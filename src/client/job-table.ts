import type { z } from 'zod'
// Only their types: the handlers themselves would bring the server into a browser's bundle.
import type { jobs } from '../../handlers/index.js'

type AnyJob = (typeof jobs)[number]
type JobNamed<Name> = Extract<AnyJob, { name: Name }>
type ParamValue = string | number | boolean | (string | number)[]

export type JobName = AnyJob['name']
export type JobResult<Name extends JobName> = z.output<JobNamed<Name>['result']>
/** Any names, where the job is not known until the program runs. */
export type JobParams<Name extends JobName> = JobName extends Name
  ? Record<string, ParamValue | undefined>
  : { [Param in keyof JobNamed<Name>['params']['shape']]?: ParamValue }

export interface JobEntry {
  kind: number
  /** Fields that each of its results has. None for a list. */
  fields: string[]
}

const table = {
  'check-relay': { kind: 5760, fields: ['relays'] },
  'sync-range': { kind: 5761, fields: ['found', 'complete', 'gaps'] },
  'list-monitors': { kind: 5762, fields: ['monitors', 'analytics'] },
  'find-relays': { kind: 5763, fields: ['relays', 'total'] },
  'relay-report': { kind: 5764, fields: ['relay', 'history'] },
  locate: { kind: 5765, fields: ['relays'] },
  'watch-relay': { kind: 5766, fields: ['watching', 'until'] },
  'audit-relay': { kind: 5767, fields: ['checks', 'nips'] },
  backup: { kind: 5768, fields: ['found', 'complete', 'relays'] },
  admin: { kind: 5769, fields: ['components'] },
  restore: { kind: 5770, fields: ['relays', 'withheld'] },
  recover: { kind: 5771, fields: ['versions'] },
  'plan-relays': { kind: 5772, fields: ['relays', 'uncovered'] },
  'search-notes': { kind: 5302, fields: [] },
  'search-people': { kind: 5303, fields: [] },
}

/** What the client knows of each job while it runs. A job that has no line here is a type error. */
export const JOB_TABLE: Record<JobName, JobEntry> = table
