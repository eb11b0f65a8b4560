export const PROBLEM_CODES = ['invalid', 'blocked', 'rate-limited', 'restricted', 'not-found', 'unavailable'] as const
export type ProblemCode = (typeof PROBLEM_CODES)[number]

/**
 * A refusal whose message is written for the person who caused it and says what to change. Jobs send it as kind 7000,
 * routes as a 4xx or 503, and commands print it as one line (exit code 2 for `invalid`, otherwise 1).
 */
export class Problem extends Error {
  override name = 'Problem'

  constructor(
    readonly code: ProblemCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options)
  }
}

/** One line for any thrown value. Node's connection errors are often an AggregateError with no message of its own. */
export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0])
  return error instanceof Error ? error.message : String(error)
}

/** The `code` of a system or Postgres error. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null)?.code
  return typeof code === 'string' ? code : undefined
}
