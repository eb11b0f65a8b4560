import { isIP } from 'node:net'
import { isPublicAddress } from '../../net/address-guard.js'
import type { Dialer, DialOptions, DialTrace } from '../../net/dialer.js'
import { DialFailure } from '../../net/failure.js'
import { RelayConnection } from '../../net/relay-connection.js'
import { hostOf, type Network, networkOf } from '../../nostr/relay-url.js'
import { pause, within } from '../../runtime/clock.js'

const WITNESSES = 4
/** Failures that come within this time share one test. */
const GATHER_MS = 1000
const TEST_MS = { clearnet: 5000, tor: 20_000, i2p: 20_000, loki: 20_000, names: 5000 }
const FAMILIES: Family[] = [4, 6]

type Family = 4 | 6
/** What can fail by itself on our side. TLS does with a wrong clock, or behind a box that intercepts it. */
type Path = Family | Exclude<Network, 'clearnet'> | 'names' | 'tls'

/** Whose fault a failure is: the relay's, that of our way to its addresses alone, or that of our whole network. */
export type Blame = 'relay' | 'route' | 'uplink'

const familiesOf = (addresses: string[]): Family[] =>
  FAMILIES.filter((family) => addresses.some((address) => isIP(address) === family && isPublicAddress(address)))

/** A whole WebSocket handshake, since a captive portal accepts any connection. */
export async function opensWebSocket(dialer: Dialer, url: string, options: DialOptions): Promise<boolean> {
  const opened = await RelayConnection.open(dialer, url, { ...options, timeoutMs: TEST_MS[networkOf(url)] })
  if (opened instanceof DialFailure) return false
  opened.close()
  return true
}

/**
 * Tells a relay that is down from our own network being down, which look alike. A failure is believed only when
 * something else on the same path answers afterwards: another check, or else a relay that answered lately.
 */
export class Uplink {
  private readonly witnesses = new Map<Path, string[]>()
  private readonly answeredAt = new Map<Path, number>()
  private readonly tests = new Map<Path, { suspects: Set<string>; result: Promise<boolean | undefined> }>()

  constructor(
    private readonly dialer: Dialer,
    private readonly opens = (dialer: Dialer, url: string, family?: Family) =>
      opensWebSocket(dialer, url, { trusted: false, family }),
  ) {}

  /** Notes a relay that opened. It can be asked over each family that it has an address in. */
  witness(url: string, { address, addresses = [] }: DialTrace): void {
    const host = hostOf(url)
    const network = networkOf(url)
    const used: Path[] = network === 'clearnet' ? familiesOf(address ? [address] : []) : [network]
    if (used.length > 0 && url.startsWith('wss:')) used.push('tls')
    if (network === 'clearnet' && !isIP(host)) used.push('names')
    for (const path of used) this.answeredAt.set(path, performance.now())
    for (const path of new Set([...used, ...familiesOf(addresses)])) {
      const others = (this.witnesses.get(path) ?? []).filter((other) => hostOf(other) !== host)
      this.witnesses.set(path, [url, ...others].slice(0, WITNESSES))
    }
  }

  async blame(url: string, { kind }: DialFailure, { address, addresses = [] }: DialTrace): Promise<Blame> {
    if (kind === 'dns' || kind === 'lookup') {
      // A caching name server goes on answering for known names when its own uplink is gone.
      const isUp = (await this.works('names', url)) && ((await this.anyWorks(this.witnessed, url)) ?? true)
      return isUp ? 'relay' : 'uplink'
    }
    if (kind === 'route') return (await this.hasNetwork(url)) ? 'route' : 'uplink'
    // Under a good certificate, only the relay can have said it.
    if ((kind === 'http' || kind === 'protocol') && url.startsWith('wss:')) return 'relay'

    const network = networkOf(url)
    const paths: Path[] = network === 'clearnet' ? familiesOf(address ? [address] : addresses) : [network]
    if (paths.length === 0) return 'relay'
    const [isReachable, hasTls] = await Promise.all([
      this.anyWorks(paths, url),
      kind === 'tls' ? this.works('tls', url) : undefined,
    ])
    if (hasTls === false) return 'uplink'
    if (isReachable) return 'relay'
    if (isReachable === false) {
      const others = network === 'clearnet' ? this.witnessed.filter((family) => !paths.includes(family)) : []
      return (await this.anyWorks(others, url)) ? 'route' : 'uplink'
    }

    // There is no witness on this path. A tunnel that came about shows that its overlay works.
    if (network !== 'clearnet' && kind !== 'connect') return 'relay'
    if (!(await this.hasNetwork(url))) return 'uplink'
    // Many machines that are otherwise well have an IPv6 route that leads nowhere.
    return kind === 'connect' && paths.every((path) => path === 6) ? 'route' : 'relay'
  }

  private get witnessed(): Family[] {
    return FAMILIES.filter((family) => this.witnesses.has(family))
  }

  private async hasNetwork(suspect: string): Promise<boolean | undefined> {
    return (await this.anyWorks(this.witnessed, suspect)) ?? this.works('names', suspect)
  }

  /** Undefined when none of the paths has a witness. */
  private async anyWorks(paths: Path[], suspect: string): Promise<boolean | undefined> {
    let result: boolean | undefined
    for (const path of paths) {
      result = (await this.works(path, suspect)) ?? result
      if (result) break
    }
    return result
  }

  private works(path: Path, suspect: string): Promise<boolean | undefined> {
    let test = this.tests.get(path)
    if (!test) {
      const suspects = new Set<string>()
      const askedAt = performance.now()
      const result = pause(GATHER_MS).then(() => {
        this.tests.delete(path)
        const hasAnswered = path !== 'names' && (this.answeredAt.get(path) ?? 0) > askedAt
        return hasAnswered || this.test(path, suspects)
      })
      test = { suspects, result }
      this.tests.set(path, test)
    }
    test.suspects.add(suspect)
    return test.result
  }

  private async test(path: Path, suspects: Set<string>): Promise<boolean | undefined> {
    const known = this.witnesses.get(path) ?? []
    // A lone witness that has just failed says nothing; when several fail together, the fault is more likely ours.
    const witnesses = known.length === 1 ? known.filter((url) => !suspects.has(url)) : known
    if (path === 'names') {
      const names = witnesses.map((url) => hostOf(url))
      return (await within(TEST_MS.names, this.dialer.resolver.answersAtAll(names))) ?? false
    }
    if (witnesses.length === 0) return undefined
    for (const url of witnesses) {
      if (!(await this.opens(this.dialer, url, typeof path === 'number' ? path : undefined))) continue
      // To the back of the line, so that no one relay bears all the tests.
      this.witnesses.set(path, [...(this.witnesses.get(path) ?? []).filter((other) => other !== url), url])
      return true
    }
    return false
  }
}
