import pLimit, { type LimitFunction } from 'p-limit'
import { PART, type Standing } from '../../shares/standing.js'

const RELAYS_AT_ONCE = { customer: 16, all: 96 }

/** How many relays a process reads at once for backups. However many a customer orders, they have one share. */
export class SyncShares {
  private readonly all: LimitFunction
  /** Keys are free, so fresh ones together get only a part. */
  private readonly newcomers: LimitFunction
  private readonly customers = new Map<string, { limit: LimitFunction; waiting: number }>()

  constructor(private readonly most = RELAYS_AT_ONCE) {
    this.all = pLimit(most.all)
    this.newcomers = pLimit(Math.ceil(most.all * PART.new))
  }

  async run<T>(customer: string, read: () => Promise<T>, standing: Standing = 'regular'): Promise<T> {
    const share = this.customers.get(customer) ?? { limit: pLimit(this.most.customer), waiting: 0 }
    this.customers.set(customer, share)
    share.waiting++
    try {
      return await share.limit(() => (standing === 'new' ? this.newcomers(() => this.all(read)) : this.all(read)))
    } finally {
      if (--share.waiting === 0) this.customers.delete(customer)
    }
  }
}
