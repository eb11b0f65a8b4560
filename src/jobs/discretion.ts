import { codeOf, Problem } from '../runtime/problem.js'
import { isOutage } from '../store/database.js'

/** The error of a private job as it may be logged: of the same class, without a message that may quote the input. */
export function withoutInput(error: unknown): unknown {
  if (isOutage(error)) return error
  if (error instanceof Problem) return new Problem(error.code, `an encrypted job was refused (${error.code})`)
  return new Error(`an encrypted job failed (${codeOf(error)})`)
}
