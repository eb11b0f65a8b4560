import type { z } from 'zod'
import { Problem } from '../runtime/problem.js'
import { describeIssues } from './typed-input.js'

/** The parsed value, or an `invalid` Problem whose message starts with `what`. */
export function parseOrRefuse<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const parsed = schema.safeParse(value)
  if (!parsed.success) throw new Problem('invalid', `${what}${describeIssues(parsed.error)}`)
  return parsed.data
}
