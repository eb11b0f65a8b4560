import type { Context } from '../context.js'
import { hostOf, isSameServer } from '../nostr/relay-url.js'
import { validUrls } from '../people/list-search.js'
import type { Budget } from '../shares/budget.js'
import type { Destination } from '../store/publishing/outbox.js'

const MAX_NAMED = 50
const MAX_OTHERS = 5
/** A popular relay is named for replies far more often than it is the subject of a job. */
const REPLIES_PER_DIAL = 10

/** Decides which of the relays that a stranger names are sent replies. */
export class ReplyRelays {
  readonly home: Destination[]
  private readonly hosts: Budget

  constructor(private readonly context: Context) {
    const limit = context.config.dvm.rate_limit.per_host_per_minute * REPLIES_PER_DIAL
    this.hosts = context.shares.budget('replies-to-host', { limit })
    this.home = context.config.nostr.relays.map((url) => ({ url, trusted: true }))
  }

  /** The home relays among `named`, as the operator spelt them. */
  homeAmong(named: string[]): Destination[] {
    const urls = validUrls(named.slice(0, MAX_NAMED), 'typed')
    return this.home.filter(({ url }) => validUrls([url], 'typed').some((normal) => urls.includes(normal)))
  }

  /** The rest, one for each server, as far as they may be dialled. Replies on one `subject` count once against a host's limit. */
  othersAmong(named: string[], subject: string): Destination[] {
    if (named.length === 0) return []
    const { config, dialer } = this.context
    const reached = validUrls([...config.nostr.relays, config.http.public_url ?? ''], 'typed')
    return validUrls(named.slice(0, MAX_NAMED), 'typed')
      .filter((url) => !reached.includes(url) && !dialer.screen(url))
      .filter((url, index, all) => all.findIndex((other) => isSameServer(other, url)) === index)
      .slice(0, MAX_OTHERS)
      .filter((url) => this.mayDial(url, `${subject} ${url}`))
      .map((url) => ({ url, trusted: false }))
  }

  mayDial(url: string, sharedAs?: string): boolean {
    return this.hosts.take(hostOf(url), { sharedAs })
  }
}
