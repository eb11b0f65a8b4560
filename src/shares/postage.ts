// Bytes to hosts that customers name. Anyone can name anyone's host, and a reply is far larger than its request.
import { MINUTE } from '../runtime/clock.js'
import { sizeText } from '../runtime/wording.js'
import type { Account } from './account.js'
import type { Budget } from './budget.js'
import { LimitMet } from './limit.js'
import { PART, type Standing } from './standing.js'

const WINDOW_SECONDS = 10 * MINUTE

/** In one window. The largest delivery of chunks, 6.6 MB, fits in the part of each that a new key may use. */
export const POSTAGE = { host: 20e6, customer: 15e6, newKeys: 50e6 }

/** Of what a host may be promised, the part that chunks may fill, so that plain answers still reach it. */
const BULK_PART = 0.8

export interface Sending {
  customer: string
  standing: Standing
  /** Each is sent all of the bytes. */
  hosts: string[]
  bytes: number
  isBulk?: boolean
}

/** Decides, when a reply is made, whether it may be owed to the hosts that were named for it. */
export class Postage {
  private readonly hosts: Budget
  private readonly customers: Budget
  private readonly newKeys: Budget

  constructor(private readonly shares: Account) {
    const budget = (name: string, limit: number): Budget =>
      shares.budget(name, { limit, windowSeconds: WINDOW_SECONDS })
    this.hosts = budget('bytes-for-host', POSTAGE.host)
    this.customers = budget('bytes-for-customer', POSTAGE.customer)
    this.newKeys = budget('bytes-for-new-keys', POSTAGE.newKeys)
  }

  /** Charges all of it, or nothing and says why. */
  pay({ customer, standing, hosts, bytes, isBulk }: Sending): LimitMet | undefined {
    if (hosts.length === 0) return undefined
    const amount = bytes * hosts.length
    const part = PART[standing] * (isBulk ? BULK_PART : 1)
    const draws = [...new Set(hosts)].map((host) => ({
      budget: this.hosts,
      party: host,
      part,
      amount: bytes * hosts.filter((other) => other === host).length,
      whose: host,
    }))
    draws.push({ budget: this.customers, party: customer, part: 1, amount, whose: 'the relays that you name' })
    if (standing === 'new') {
      draws.push({ budget: this.newKeys, party: 'all', part: 1, amount, whose: 'the relays that new keys name' })
    }
    const short = draws.find(({ budget, party, part, amount }) => amount > budget.left(party, part))
    if (!short) {
      for (const { budget, party, amount } of draws) budget.take(party, { amount })
      return undefined
    }
    const { budget, party, whose } = short
    this.shares.noteMet('bytes-promised')
    const limit = `the budget for sending to ${whose} (${sizeText(budget.plan.limit)} in 10 minutes) has no room for it`
    return new LimitMet(limit, budget.waitSeconds(party) || WINDOW_SECONDS)
  }
}

/** What the publisher really writes to each such host, with every repeat and all progress. */
export function bytesSent(shares: Account): Budget {
  return shares.budget('bytes-sent-to-host', { limit: POSTAGE.host, windowSeconds: WINDOW_SECONDS })
}
