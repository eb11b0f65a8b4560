import type { Command } from 'commander'
import pLimit from 'p-limit'
import { claimsOf } from '../nostr/nip11.js'
import { normalizeRelayUrl } from '../nostr/relay-url.js'
import { Problem } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'
import type { Check } from '../shapes/check.js'
import { defineCommand, settingsOf, stopSignal } from './command.js'
import { printJson, printTable } from './output.js'
import { failIfStrict, strictOption } from './strict.js'
import { offlineFault } from './verdict.js'

const AT_ONCE = 8

export function parseUrl(input: string): string {
  const parsed = normalizeRelayUrl(input, 'typed')
  if ('url' in parsed) return parsed.url
  throw new Problem('invalid', `"${plainText(input, 100)}" is not a relay URL: ${parsed.reason}`)
}

/** Rows of name and value, without those that have nothing to say. */
function describe({
  url,
  online,
  readable,
  writable,
  rtt,
  requirements,
  nip11,
  tls,
  dns,
  geo,
  errors,
}: Check): string[][] {
  const list = (...parts: unknown[]): string => parts.filter(Boolean).join(', ')
  const verdict = (value: boolean | null, ms: number | null, error?: string): string =>
    list(value === null ? 'unknown' : value ? 'yes' : 'no', ms !== null && `${ms} ms`, error)
  const claims = claimsOf(nip11)
  const expiry = tls?.expiresAt && new Date(tls.expiresAt * 1000).toISOString().slice(0, 10)
  return Object.entries({
    relay: url,
    online: verdict(online, rtt.open, errors.open),
    readable: online && verdict(readable, rtt.read, errors.read),
    writable: online && verdict(writable, rtt.write, errors.write),
    requires: list(...Object.entries(requirements).map(([name, isRequired]) => isRequired && name)),
    login: errors.auth,
    'NIP-11': errors.nip11 ?? list(typeof nip11?.name === 'string' && nip11.name, claims.software, claims.version),
    NIPs: claims.nips.join(' '),
    TLS: tls && list(tls.valid ? 'valid' : 'not valid', expiry && `expires ${expiry}`, tls.issuer, tls.protocol),
    DNS: dns && list(...dns.a, ...dns.aaaa),
    place: geo && list(geo.city, geo.country, geo.asn && `AS${geo.asn}`, geo.asOrganization),
  }).flatMap(([name, value]) => (value ? [[name, value]] : []))
}

export function printChecks(checks: Check[]): void {
  printTable(checks.flatMap((check, index) => [...(index > 0 ? [['', '']] : []), ...describe(check)]))
}

export function checkCommand(): Command {
  return defineCommand('check', 'check relays now; needs no database or config', [
    'relay.example.com',
    'wss://relay.example.com/inbox ws://localhost:7777 --json',
  ])
    .argument('<url...>', 'relay URLs or host names')
    .option('--json', 'print {"relays": [...]}, as the check-relay job does')
    .addOption(strictOption('a relay is not seen online'))
    .action(async (inputs: string[], options: { json?: boolean; strict?: boolean }, command: Command) => {
      const urls = [...new Set(inputs.flatMap((input) => input.split(/,(?=.)/)).map(parseUrl))]
      const { config } = settingsOf(command)
      const signal = stopSignal()
      const [{ dialerFor }, { ConnectionLimits }, { CarefulProber }, { Prober }, { openGeo }] = await Promise.all([
        import('../net/dialer.js'),
        import('../net/connection-limits.js'),
        import('../services/monitor/careful-prober.js'),
        import('../services/monitor/probe.js'),
        import('../services/monitor/geo.js'),
      ])
      const { timeouts, geo, concurrency } = config.monitor
      const dialer = dialerFor(config)
      const limits = new ConnectionLimits(dialer, concurrency.per_host)
      const prober = new CarefulProber(new Prober(dialer, timeouts, await openGeo(geo)), dialer, limits)
      // Whoever types the command is the operator, so the addresses are trusted.
      const relays = await pLimit(AT_ONCE).map(
        urls,
        async (url) => (await prober.probe(url, { trusted: true, signal })).check,
      )
      if (options.json) printJson({ relays })
      else printChecks(relays)
      failIfStrict(options, offlineFault(relays))
    })
}
