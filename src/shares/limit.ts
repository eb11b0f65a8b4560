import { MINUTE } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import { plural } from '../runtime/wording.js'

/** Whom a cost is charged to: a customer's key, a client's address, or a host that a customer named. */
export type Party = string

const spanText = (seconds: number): string =>
  seconds < 2 * MINUTE ? plural(seconds, 'second') : plural(Math.ceil(seconds / MINUTE), 'minute')

/** The refusal of whoever meets a limit. It says which, and when to try again. */
export class LimitMet extends Problem {
  /** Whole seconds, for `Retry-After`. */
  readonly retryAfter: number

  constructor(limit: string, waitSeconds: number) {
    const retryAfter = Math.max(1, Math.ceil(waitSeconds))
    super('rate-limited', `${limit}; try again in ${spanText(retryAfter)}`)
    this.retryAfter = retryAfter
  }
}
