import fc from 'fast-check'
import { expect, test } from 'vitest'
import { claimsOf, parseNip11, splitCounters } from '../../src/nostr/nip11.js'
import { announcementTags, relayReport } from '../../src/nostr/nip66-build.js'
import { makeCheck } from '../support/checks.js'

const parse = (text) => parseNip11(Buffer.from(text))

test('what is no document says why', () => {
  expect(parse('\n<!doctype html>')).toMatch(/web page/)
  expect(parse('')).toMatch(/not JSON/)
  expect(parse('[1]')).toMatch(/not a JSON object/)
})

test('a document is kept as written, less what Postgres or an event cannot hold', () => {
  const deep = '['.repeat(50_000) + ']'.repeat(50_000)
  const document = parse(`\ufeff{"name":"a\\u0000\\ud800","pubkey":"unset","icon":"${'x'.repeat(20_000)}","d":${deep}}`)
  expect(document).toEqual({ name: 'a\ufffd\ufffd', pubkey: 'unset', d: [[[[[[[null]]]]]]] })
})

test.each([
  [
    [1, '02', '7d', null, 'NIP-11', 1, 1.5, -3, {}],
    ['1', '2', '7D', '11'],
  ],
  ['1, 9', ['1', '9']],
  [{ 1: true }, []],
])('supported_nips %j costs no other field', (supported_nips, nips) => {
  expect(claimsOf({ supported_nips, software: 'x', limitation: 'none', version: 3 })).toMatchObject({
    nips,
    software: 'x',
  })
})

test('counters are set apart, and standard numbers are not', () => {
  const stable = { version: '1.2', limitation: { max_limit: 500 }, motto: 'hi' }
  expect(splitCounters({ ...stable, uptime: '3 days' })).toEqual({ stable, counters: { uptime: '3 days' } })
})

test('any JSON gives a report of text tags that fits in an event', () => {
  const field = fc.constantFrom(
    'supported_nips',
    'limitation',
    'retention',
    'tags',
    'attributes',
    'software',
    '__proto__',
  )
  fc.assert(
    fc.property(fc.dictionary(field, fc.jsonValue({ stringUnit: 'binary' })), (given) => {
      const report = relayReport(makeCheck('wss://a.example/', { nip11: parse(JSON.stringify(given)) }), 1)
      const json = JSON.stringify(report)
      return report.tags.flat().every((item) => typeof item === 'string') && json.length < 60_000
    }),
    { seed: 1, numRuns: 500 },
  )
})

test('kind 30166 carries all that is known', () => {
  const nip11 = {
    supported_nips: [1, '7D'],
    software: 'strfry',
    version: '1.0',
    tags: ['Cats'],
    language_tags: ['en-GB', '*'],
    attributes: ['PrivateInbox', 'not one'],
    retention: [{ kinds: [4, [5, 7]], time: 0 }, { kinds: [1] }],
  }
  const geo = { country: 'DE', city: 'Berlin', geohash: 'u33', asn: 64_500, asOrganization: 'Host' }
  const report = relayReport(makeCheck('wss://a.example/', { nip11, geo, requirements: { auth: true, pow: false } }), 5)
  expect(report).toMatchObject({ kind: 30166, created_at: 5, content: JSON.stringify(nip11) })
  expect(report.tags.map((tag) => tag.join(' ')).join('|')).toBe(
    'd wss://a.example/|n clearnet|rtt-open 30|rtt-read 20|rtt-write 25|N 1|N 7D|R auth|R !pow|R !ssl|T PrivateInbox|W PrivateInbox|t cats|' +
      'k 20166|k !4|s strfry|g u33|g u3|g u|L ISO-3166-1|l DE ISO-3166-1|L countryCode|l DE countryCode|' +
      'L nip32.geo|l DE nip32.geo|L place.city|l Berlin place.city|' +
      'L host.asn|l 64500 host.asn|L host.as|l Host host.as|L ISO-639-1|l en ISO-639-1|L nip11.version|l 1.0 nip11.version|' +
      'L host.isp|l Host host.isp',
  )
})

test('kind 30166 has the certificate, addresses and a fine geohash, and no NIP that was refuted', () => {
  const check = makeCheck('wss://a.example/', {
    nip11: { supported_nips: [1, 50] },
    tls: { valid: true, expiresAt: 86_400, issuer: 'Authority', protocol: 'TLSv1.3' },
    dns: { a: ['192.0.2.1'], aaaa: ['2001:db8::1'] },
    geo: { geohash: 'u33dc' },
  })
  const tags = relayReport(check, 5, [50]).tags.filter(([name]) => 'NRgl'.includes(name))
  expect(tags.map((tag) => tag.join(' ')).join('|')).toBe(
    'N 1|R ssl|g u33dcs|g u33dc|g u33d|g u33|g u3|g u|l Authority ssl.issuer|l 1970-01-02T00:00:00.000Z ssl.validTo|' +
      'l 192.0.2.1 dns.ipv4|l 2001:db8::1 dns.ipv6',
  )
})

test('kind 10166 gives the check before its time-out', () => {
  const tags = announcementTags({ frequency: 3600, networks: ['clearnet', 'tor'], timeoutMs: 1500, geohash: 'u3' })
  const wanted = ['frequency 3600', 'n tor', 'c write', 'timeout open 1500', 'g u3', 'g u']
  expect(tags.map((tag) => tag.join(' '))).toEqual(expect.arrayContaining(wanted))
})
