// What each of the package's entry points exports beside its own `ask`.
export { Problem, type ProblemCode } from '../runtime/problem.js'
export type { Check } from '../shapes/check.js'
export type { RelayState } from '../shapes/relay-state.js'
export type { Sync } from '../shapes/sync-report.js'
export type { Answer, AskOptions, Feedback } from './ask.js'
export type { UserSigner } from './customer-signer.js'
export type { JobName, JobParams, JobResult } from './job-table.js'
