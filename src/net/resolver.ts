import { Resolver as Channel, lookup } from 'node:dns/promises'
import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { pause, within } from '../runtime/clock.js'
import { codeOf } from '../runtime/problem.js'
import { DialFailure } from './failure.js'

const HOSTS_FILE = process.platform === 'win32' ? 'C:\\Windows\\System32\\drivers\\etc\\hosts' : '/etc/hosts'
/** Answers, the hosts file and the system's name servers are all read anew after this long. */
const FRESH_MS = 30_000
const MAX_CACHED = 10_000
const MAX_ADDRESSES = 16
/** Some name servers never answer for AAAA. Once one family has addresses, the other gets this long. */
const OTHER_FAMILY_MS = 500
/** One SERVFAIL may be a hiccup of our own name server, so it is asked again after this long. */
const ASK_AGAIN_MS = 1000
const DECLINED = /^E(?:SERVFAIL|REFUSED|NOTIMP|FORMERR|BADRESP)$/

function channelTo(servers: string[]): Channel {
  const channel = new Channel({ timeout: 3000, tries: 2 })
  if (servers.length > 0) channel.setServers(servers)
  return channel
}

export function parseHosts(text: string): Map<string, string[]> {
  const hosts = new Map<string, string[]>()
  for (const line of text.toLowerCase().split('\n')) {
    const [address = '', ...names] = line.replace(/#.*/s, '').trim().split(/\s+/)
    if (isIP(address)) for (const name of names) hosts.set(name, [...(hosts.get(name) ?? []), address])
  }
  return hosts
}

const isNoRecord = (code?: string): boolean => code === 'ENOTFOUND' || code === 'ENODATA' || code === 'EBADNAME'

function lookupFailure(codes: (string | undefined)[]): DialFailure {
  if (codes.every(isNoRecord)) {
    return new DialFailure('dns', 'the host name has no A or AAAA record')
  }
  if (codes.includes('ECONNREFUSED')) return new DialFailure('local', 'this machine cannot reach its name server')
  if (codes.includes('ETIMEOUT')) return new DialFailure('lookup', 'timed out for the name server')
  const kind = codes.every((code) => code === 'ESERVFAIL' || isNoRecord(code)) ? 'dns' : 'lookup'
  return new DialFailure(kind, `the host name could not be looked up (${[...new Set(codes)].join(', ')})`)
}

/**
 * Names to addresses, by asking name servers directly. `dns.lookup` would run on four shared threads, which a few dead
 * names hold for seconds each, along with file access and compression.
 */
export class Resolver {
  /** `singles` has a channel for each server, where there are several. */
  private state?: { since: number; channel: Channel; singles: Channel[]; hosts: Map<string, string[]> }
  private readonly answers = new Map<string, Promise<string[]>>()

  /** With no `servers`, the system's are used. */
  constructor(private readonly servers: string[]) {}

  /** At least one address, IPv4 first. Rejects with a DialFailure. */
  async resolve(host: string, trusted: boolean): Promise<string[]> {
    if (isIP(host)) return [host]
    if (host === 'localhost' || host.endsWith('.localhost')) return ['127.0.0.1', '::1']
    try {
      return this.current.hosts.get(host) ?? (await this.cached(host))
    } catch (failure) {
      // Only the system knows search domains and mDNS, which the operator's own few names may rely on.
      if (!trusted || this.servers.length > 0) throw failure
      const found = await lookup(host, { all: true }).catch(() => Promise.reject(failure))
      return found.map(({ address }) => address)
    }
  }

  /** Whether lookups work at all just now: one of `knownNames`, or else the root zone, gets an answer. */
  answersAtAll(knownNames: string[]): Promise<boolean> {
    const asked = [...knownNames.map((name) => this.query(name)), this.ask((channel) => channel.resolveNs('.'))]
    return Promise.any(asked).then(
      () => true,
      () => false,
    )
  }

  private cached(host: string): Promise<string[]> {
    let answer = this.answers.get(host)
    if (!answer) {
      if (this.answers.size >= MAX_CACHED) this.answers.clear()
      answer = this.query(host, true)
      this.answers.set(host, answer)
      answer.catch(() => this.answers.delete(host))
    }
    return answer
  }

  private async query(host: string, mayAskAgain = false): Promise<string[]> {
    const found: string[][] = [[], []]
    const codes: (string | undefined)[] = []
    const queries = (['resolve4', 'resolve6'] as const).map(async (method, family) => {
      found[family] = (await this.ask((channel) => channel[method](host))).slice(0, MAX_ADDRESSES)
      if (found[family].length === 0) throw Object.assign(new Error('no address'), { code: 'ENODATA' })
    })
    const both = Promise.all(queries.map((query) => query.catch((error) => codes.push(codeOf(error)))))
    try {
      await Promise.any(queries)
    } catch {
      const failure = lookupFailure(codes)
      if (!mayAskAgain || failure.kind !== 'dns' || codes.every(isNoRecord)) throw failure
      await pause(ASK_AGAIN_MS)
      return this.query(host)
    }
    await within(OTHER_FAMILY_MS, both)
    return found.flat()
  }

  /** Node goes on to the next server when one is silent, but takes a failure or a refusal for the answer. */
  private async ask(question: (channel: Channel) => Promise<string[]>): Promise<string[]> {
    const { channel, singles } = this.current
    try {
      return await question(channel)
    } catch (first) {
      if (!DECLINED.test(codeOf(first) ?? '')) throw first
      return Promise.any(singles.map(question)).catch(({ errors }: AggregateError) => {
        throw errors.find((error) => isNoRecord(codeOf(error))) ?? first
      })
    }
  }

  private get current(): NonNullable<Resolver['state']> {
    if (!this.state || performance.now() - this.state.since > FRESH_MS) {
      const channel = channelTo(this.servers)
      const servers = channel.getServers()
      const singles = servers.length > 1 ? servers.map((server) => channelTo([server])) : []
      let hosts = this.state?.hosts ?? new Map()
      try {
        hosts = parseHosts(readFileSync(HOSTS_FILE, 'utf8'))
      } catch {
        // A machine may have no hosts file, or for a moment no descriptor to read it with.
      }
      this.state = { since: performance.now(), channel, singles, hosts }
      this.answers.clear()
    }
    return this.state
  }
}
