import type { Context } from '../context.js'
import { MINUTE, now } from '../runtime/clock.js'
import type { Budget } from '../shares/budget.js'
import { LimitMet } from '../shares/limit.js'
import { RATE_PART, type Standing } from '../shares/standing.js'
import type { Call } from './door.js'

export type Dated = Pick<Call, 'customer' | 'askedAt'> & {
  /** It was found by catching up. */
  isLate: boolean
}

/** A late request counts in the minute of its date: an hour's ordinary use must not look like a flood. */
const minuteOf = ({ askedAt, isLate }: Dated): number | '' =>
  isLate ? Math.floor(Math.min(askedAt, now()) / MINUTE) : ''

/** `dvm.rate_limit`, for each customer and for all. */
export class Rates {
  private readonly customers: Budget
  private readonly total: Budget

  constructor({ config, shares }: Context) {
    const { per_minute, total_per_minute } = config.dvm.rate_limit
    this.customers = shares.budget('jobs-of-customer', { limit: per_minute })
    this.total = shares.budget('jobs-of-all', { limit: total_per_minute })
  }

  takeOwn(call: Dated): LimitMet | undefined {
    const party = `${call.customer} ${minuteOf(call)}`
    if (this.customers.take(party)) return undefined
    const limit = `more than ${this.customers.plan.limit} jobs a minute, and the rest of them get no reply`
    return new LimitMet(limit, this.customers.waitSeconds(party))
  }

  takeTotal(call: Dated, standing: Standing): LimitMet | undefined {
    const party = `all ${minuteOf(call)}`
    if (this.total.take(party, { part: RATE_PART[standing] })) return undefined
    return new LimitMet(
      'the bot is busy: it has taken all the jobs that it takes in a minute',
      this.total.waitSeconds(party),
    )
  }
}
