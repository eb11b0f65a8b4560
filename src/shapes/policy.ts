import { z } from 'zod'
import { Problem } from '../runtime/problem.js'
import { describeIssues } from './typed-input.js'

const between = (min: number, max: number): z.ZodNumber => {
  const hint = `write a number from ${min} to ${max}`
  return z.number(hint).min(min, hint).max(max, hint)
}

const weights = z.strictObject({
  recency: between(0, 1).describe('How much the age of a report counts in its vote'),
  reliability: between(0, 1).describe("How much the monitor's reliability counts; the two weights sum to 1"),
})

/** The rules by which monitors' reports become one state. */
export const policySchema = z.strictObject({
  quorum: between(0, 1).describe('The share of the vote that a value needs'),
  labelQuorum: between(0, 1).describe('The share of the vote that a NIP-32 label needs'),
  madScale: between(0.1, 100).describe('Round trips further than this many MADs from the median are dropped'),
  weights,
})
export type Policy = z.infer<typeof policySchema>

export const policyChangeSchema = policySchema.extend({ weights: weights.partial() }).partial()

export const DEFAULT_POLICY: Policy = {
  quorum: 0.5,
  labelQuorum: 0.4,
  madScale: 2,
  weights: { recency: 0.6, reliability: 0.4 },
}

/** `current` with the fields of `change`, which is not yet checked, laid over it. */
export function changedPolicy(current: Policy, change: unknown): Policy {
  const parsed = policyChangeSchema.safeParse(change)
  if (!parsed.success) throw new Problem('invalid', describeIssues(parsed.error))
  if (Object.keys(parsed.data).length === 0) {
    throw new Problem('invalid', 'give at least one of quorum, labelQuorum, madScale and weights')
  }
  const policy = { ...current, ...parsed.data, weights: { ...current.weights, ...parsed.data.weights } }
  const { recency, reliability } = policy.weights
  if (Math.abs(recency + reliability - 1) > 1e-6) {
    throw new Problem('invalid', `weights: recency (${recency}) and reliability (${reliability}) must sum to 1`)
  }
  return policy
}
