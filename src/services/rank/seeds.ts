import { getDomain } from 'tldts'
import type { Context } from '../../context.js'
import { hostKey, isNearby } from '../../net/server-names.js'
import { readPubkey } from '../../nostr/nip19.js'
import { hostOf } from '../../nostr/relay-url.js'
import { lookUpNip05, readNip05 } from '../../people/nip05.js'
import { MINUTE, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { type Person, typedPerson } from '../../shapes/person.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { relayOperators } from '../../store/people/follows.js'

const RETRY_SECONDS = MINUTE

/**
 * One operator for each registered domain: that of its first relay. Names that cost nothing stand for none: a subdomain
 * counts with its hoster's domain, and a bare address only on the bot's own network.
 */
export function operatorsAmong(relays: { url: string; operator: string }[]): string[] {
  const byDomain = new Map<string, string>()
  for (const { url, operator } of relays) {
    const domain = isNearby(hostOf(url)) ? hostKey(url) : getDomain(hostOf(url))
    const pubkey = readPubkey(operator)
    if (domain && pubkey && !byDomain.has(domain)) byDomain.set(domain, pubkey)
  }
  return [...byDomain.values()]
}

/** The people from whom rank flows. */
export class Seeds {
  /** Relays that their nprofiles and addresses name. */
  hints: string[] = []
  /** Why an address in `rank.seeds` has never been found. */
  trouble?: string
  private named?: { people: Person[]; until: number }

  constructor(private readonly context: Context) {}

  /** Hex, sorted. */
  async current(signal: AbortSignal): Promise<string[]> {
    const { config, db, dialer } = this.context
    if (config.rank.seeds.length === 0) {
      const relays = (await relayOperators(db.sql)).filter(({ url }) => !dialer.screen(url))
      return [...new Set([...config.admin.allowed_pubkeys, ...operatorsAmong(relays)])].sort()
    }
    if (!this.named || now() >= this.named.until) this.named = await this.lookUp(signal)
    this.hints = this.named.people.flatMap(({ hints }) => hints)
    return [...new Set(this.named.people.map(({ pubkey }) => pubkey))].sort()
  }

  /** An address whose server is down keeps the key that it last named. */
  private async lookUp(signal: AbortSignal): Promise<{ people: Person[]; until: number }> {
    const { config, db, dialer, supervisor } = this.context
    const known = (await readState<Record<string, Person>>(db.sql, 'rank', 'addresses')) ?? {}
    const failed: string[] = []
    const find = async (text: string): Promise<Person[]> => {
      const address = readNip05(text)
      if (!address) return [typedPerson.parse(text)]
      try {
        known[text] = await lookUpNip05(dialer, address, { trusted: true, signal })
      } catch (error) {
        if (signal.aborted || !(error instanceof Problem)) throw error
        supervisor.report('rank', 'looking up a seed', error)
        failed.push(text)
      }
      return [known[text] ?? []].flat()
    }
    const people = (await Promise.all(config.rank.seeds.map(find))).flat()
    await writeState(db.sql, 'rank', 'addresses', known)
    const unknown = failed.filter((text) => !known[text]).length
    this.trouble = unknown > 0 ? `${unknown} of rank.seeds could not be looked up; the log says why` : undefined
    return { people, until: now() + (failed.length > 0 ? RETRY_SECONDS : config.rank.interval) }
  }
}
