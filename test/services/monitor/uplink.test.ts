import { expect, test } from 'vitest'
import { DialFailure } from '../../../src/net/failure.js'
import { Uplink } from '../../../src/services/monitor/uplink.js'

// Only public addresses call for a witness, so the dialer here is a stand-in that touches no network.
const PUBLIC = '11.0.0.1'

function setUp({ connects, resolves }) {
  const dialled = []
  const dial = async (url) => {
    dialled.push(url.href)
    if (!connects) throw new DialFailure('connect', 'timed out')
    return { destroy() {} }
  }
  const uplink = new Uplink({ dial, resolver: { answersAtAll: async () => resolves } })
  const confirms = (kind, url = 'wss://suspect.test/') =>
    uplink.confirms(url, new DialFailure(kind, ''), { addresses: [PUBLIC] })
  return { uplink, dialled, confirms }
}

test.concurrent('with our network down no failure is believed, though the name server answers from its cache', async () => {
  const { uplink, confirms } = setUp({ connects: false, resolves: true })
  uplink.witness('wss://alive.test/', PUBLIC)
  expect(await Promise.all(['connect', 'dns', 'tls'].map((kind) => confirms(kind)))).toEqual([false, false, true])
})

test.concurrent('many failures share one test of a witness', async () => {
  const { uplink, dialled, confirms } = setUp({ connects: true, resolves: true })
  uplink.witness('wss://alive.test/', PUBLIC)
  const verdicts = await Promise.all(Array.from({ length: 100 }, (_, n) => confirms('connect', `wss://dead${n}.test/`)))
  expect([verdicts.every(Boolean), dialled]).toEqual([true, ['wss://alive.test/']])
})

test.concurrent('a check that succeeds meanwhile is witness enough, but not one on this machine', async () => {
  const { uplink, dialled, confirms } = setUp({ connects: false, resolves: false })
  const first = confirms('connect')
  uplink.witness('ws://localhost/', '127.0.0.1')
  expect(await first).toBe(false)
  const second = confirms('connect')
  uplink.witness('wss://alive.test/', PUBLIC)
  expect([await second, dialled]).toEqual([true, []])
})
