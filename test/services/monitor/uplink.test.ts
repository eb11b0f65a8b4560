import { expect, test } from 'vitest'
import { DialFailure } from '../../../src/net/failure.js'
import { Uplink } from '../../../src/services/monitor/uplink.js'

// Only public addresses call for a witness, so the dialer here is a stand-in that touches no network.
const [FOUR, SIX] = ['11.0.0.1', '2a00::1']
const at = (...addresses) => ({ address: addresses[0], addresses })

function setUp({ opens, resolves = true }) {
  const dialled = []
  const uplink = new Uplink({ resolver: { answersAtAll: async () => resolves } }, async (_, url, family) => {
    dialled.push(url)
    return opens(url, family)
  })
  const blame = (kind, url = 'wss://suspect.test/', addresses = [FOUR]) =>
    uplink.blame(url, new DialFailure(kind, ''), kind === 'connect' ? { addresses } : at(...addresses))
  return { uplink, dialled, blame }
}

test.concurrent('with our network down no failure is believed, though the name server answers from its cache', async () => {
  const { uplink, blame } = setUp({ opens: () => false })
  uplink.witness('wss://alive.test/', at(FOUR))
  const kinds = ['connect', 'dns', 'lookup', 'route', 'tls', 'silent', 'http', 'protocol']
  expect(await Promise.all(kinds.map((kind) => blame(kind, 'ws://suspect.test/')))).toEqual(kinds.map(() => 'uplink'))
  expect(await blame('http', 'wss://certified.test/')).toBe('relay')
})

test.concurrent('with no witness, a relay that hangs or has a bad certificate is blamed if names resolve', async () => {
  const { blame } = setUp({ opens: () => false })
  expect(await Promise.all(['connect', 'silent', 'tls'].map((kind) => blame(kind)))).toEqual([
    'relay',
    'relay',
    'relay',
  ])
})

test.concurrent('a relay without TLS does not vouch for our clock', async () => {
  const { uplink, blame } = setUp({ opens: (url) => url.startsWith('ws:') })
  for (const url of ['wss://secure.test/', 'ws://plain.test/']) uplink.witness(url, at(FOUR))
  expect(await Promise.all([blame('tls'), blame('connect')])).toEqual(['uplink', 'relay'])
})

test.concurrent.each([
  [false, 'uplink'],
  [true, 'relay'],
])(
  "with no witness on an overlay, and a network that works: %s, the proxy's failure is the %s's",
  async (resolves, whose) => {
    expect(await setUp({ opens: () => false, resolves }).blame('connect', 'ws://gone.onion/', [])).toBe(whose)
  },
)

test.concurrent.each([
  ['an IPv4 witness', [FOUR], true, 'route'],
  ['a witness that answers over IPv4 alone', [FOUR, SIX], false, 'route'],
  ['a witness that answers over IPv6', [FOUR, SIX], true, 'relay'],
])('an IPv6-only relay that does not connect, beside %s', async (_, addresses, hasSix, whose) => {
  const { uplink, blame } = setUp({ opens: (_, family) => family === 4 || hasSix })
  uplink.witness('wss://alive.test/', at(...addresses))
  const blamed = [blame('connect', 'wss://six.test/', [SIX]), blame('connect', 'wss://both.test/', [FOUR, SIX])]
  expect(await Promise.all([...blamed, blame('route')])).toEqual([whose, 'relay', 'route'])
})

test.concurrent('many failures share one test of a witness', async () => {
  const { uplink, dialled, blame } = setUp({ opens: () => true })
  uplink.witness('wss://alive.test/', at(FOUR))
  const verdicts = await Promise.all(Array.from({ length: 100 }, (_, n) => blame('connect', `wss://dead${n}.test/`)))
  expect([[...new Set(verdicts)], dialled]).toEqual([['relay'], ['wss://alive.test/']])
})

test.concurrent('a check that succeeds meanwhile is witness enough, but not one on this machine', async () => {
  const { uplink, dialled, blame } = setUp({ opens: () => false, resolves: false })
  const first = blame('connect')
  uplink.witness('ws://localhost/', at('127.0.0.1'))
  expect(await first).toBe('uplink')
  const second = blame('connect')
  uplink.witness('wss://alive.test/', at(FOUR))
  expect([await second, dialled]).toEqual(['relay', []])
})
