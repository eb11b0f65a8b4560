import { eventBytes } from '../nostr/job-reply.js'
import { hostOf } from '../nostr/relay-url.js'
import type { LimitMet } from '../shares/limit.js'
import type { Postage } from '../shares/postage.js'
import type { StoredCall } from '../store/jobs/jobs.js'
import type { Destination, Publication } from '../store/publishing/outbox.js'
import { ROW_BYTES } from '../store/shares/footprints.js'
import type { Reserve } from '../store/shares/reserve.js'

const namedHosts = (relays: readonly Destination[]): string[] =>
  relays.flatMap(({ url, trusted }) => (trusted ? [] : hostOf(url)))

/** Charges the replies to one call to its customer: their room in the database, and their bytes to relays that they named. */
export class Tab {
  /** So many of the next events were paid for ahead. */
  private prepaid = 0

  constructor(
    private readonly call: Pick<StoredCall, 'customer' | 'standing'>,
    private readonly reserve: Reserve,
    private readonly postage: Postage,
  ) {}

  /** For events that a reply can do without, such as chunks, and that will lead it. Says which limit they do not fit in. */
  async prepay(sizes: number[], relays: readonly Destination[]): Promise<LimitMet | undefined> {
    const { customer, standing } = this.call
    const bytes = sizes.reduce((sum, size) => sum + size, 0)
    const room = bytes + sizes.length * (ROW_BYTES.event + relays.length * ROW_BYTES.delivery)
    const noRoom = await this.reserve.take(customer, room)
    if (noRoom) return noRoom
    const noPostage = this.postage.pay({ customer, standing, hosts: namedHosts(relays), bytes, isBulk: true })
    if (noPostage) this.reserve.charge(customer, -room)
    else this.prepaid += sizes.length
    return noPostage
  }

  /** Gives them back as they are to be stored. A named relay whose budget has no room for all of them gets none. */
  charge(publications: Publication[]): Publication[] {
    const { customer, standing } = this.call
    const unpaid = publications.slice(this.prepaid)
    this.prepaid = 0
    const owed = new Map<string, number>()
    for (const { event, relays } of unpaid) {
      const bytes = eventBytes(event)
      this.reserve.charge(customer, bytes + ROW_BYTES.event + relays.length * ROW_BYTES.delivery)
      for (const { url, trusted } of relays) if (!trusted) owed.set(url, (owed.get(url) ?? 0) + bytes)
    }
    const leftOut = [...owed]
      .filter(([url, bytes]) => this.postage.pay({ customer, standing, hosts: [hostOf(url)], bytes }))
      .map(([url]) => url)
    return publications.map(({ event, relays }) => ({
      event,
      relays: relays.filter(({ url }) => !leftOut.includes(url)),
      standing,
    }))
  }
}
