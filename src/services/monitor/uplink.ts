import { isIP } from 'node:net'
import { isPublicAddress } from '../../net/address-guard.js'
import type { Dialer, DialTrace } from '../../net/dialer.js'
import type { DialFailure } from '../../net/failure.js'
import { hostOf, type Network, networkOf } from '../../nostr/relay-url.js'
import { pause, within } from '../../runtime/clock.js'
import { withSignal } from '../../runtime/signals.js'

const WITNESSES = 4
/** Failures that come within this time share one test. */
const GATHER_MS = 1000
const TEST_MS = { clearnet: 5000, tor: 20_000, i2p: 20_000, loki: 20_000, names: 5000 }

type Path = Network | 'names'

/**
 * Tells a relay that is down from our own network being down, which look alike. A failure to connect is believed only
 * when something else on the same path answers afterwards: another check, or else a relay that answered lately.
 */
export class Uplink {
  private readonly witnesses = new Map<Path, string[]>()
  private readonly answeredAt = new Map<Path, number>()
  private readonly tests = new Map<Path, { suspects: Set<string>; result: Promise<boolean> }>()

  constructor(private readonly dialer: Pick<Dialer, 'dial' | 'resolver'>) {}

  /** Notes a relay that answered, at `address` unless it is on an overlay. */
  witness(url: string, address: string | undefined): void {
    const host = hostOf(url)
    const network = networkOf(url)
    const paths: Path[] = network !== 'clearnet' || isPublicAddress(address ?? '') ? [network] : []
    if (network === 'clearnet' && !isIP(host)) paths.push('names')
    for (const path of paths) {
      const others = (this.witnesses.get(path) ?? []).filter((other) => hostOf(other) !== host)
      this.witnesses.set(path, [url, ...others].slice(0, WITNESSES))
      this.answeredAt.set(path, performance.now())
    }
  }

  /** Whether `failure` can be laid at the relay's door. */
  async confirms(url: string, { kind }: DialFailure, { addresses }: DialTrace): Promise<boolean> {
    const network = networkOf(url)
    if (kind === 'dns' || kind === 'lookup') {
      // A caching name server goes on answering for known names when its own uplink is gone.
      return (await this.works('names', url)) && (!this.witnesses.has(network) || this.works(network, url))
    }
    const isNearby = network === 'clearnet' && !addresses?.some(isPublicAddress)
    return kind !== 'connect' || isNearby || this.works(network, url)
  }

  private works(path: Path, suspect: string): Promise<boolean> {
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

  private async test(path: Path, suspects: Set<string>): Promise<boolean> {
    const known = this.witnesses.get(path) ?? []
    // A lone witness that has just failed says nothing; when several fail together, the fault is more likely ours.
    const witnesses = known.length === 1 ? known.filter((url) => !suspects.has(url)) : known
    if (path === 'names' || (path === 'clearnet' && witnesses.length === 0)) {
      const names = path === 'names' ? witnesses.map((url) => hostOf(url)) : []
      return (await within(TEST_MS.names, this.dialer.resolver.answersAtAll(names))) ?? false
    }
    // With no witness on an overlay, the proxy's word is all that there is.
    if (witnesses.length === 0) return true
    for (const url of witnesses) {
      const socket = await withSignal({ timeoutMs: TEST_MS[path] }, (signal) =>
        this.dialer.dial(new URL(url), { trusted: false, signal }).catch(() => undefined),
      )
      if (!socket) continue
      socket.destroy()
      // To the back of the line, so that no one relay bears all the tests.
      this.witnesses.set(path, [...(this.witnesses.get(path) ?? []).filter((other) => other !== url), url])
      return true
    }
    return false
  }
}
