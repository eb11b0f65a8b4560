import { expect, test } from 'vitest'
import { Resolver } from '../../src/net/resolver.js'
import { startDnsServer } from '../support/dns-server.js'
import { forTest } from '../support/network.js'

test.each(['servfail', 'refused'] as const)(
  'after %s from the first name server, the others are asked',
  async (answer) => {
    const zones = [{ '*': answer }, { '*': answer }, { 'relay.test': ['127.0.0.1'] }]
    const servers = await Promise.all(zones.map((zone) => forTest(startDnsServer(zone))))
    const resolver = new Resolver(servers.map(({ address }) => address))
    expect(await resolver.resolve('relay.test', false)).toEqual(['127.0.0.1'])
    await expect(resolver.resolve('gone.test', false)).rejects.toMatchObject({
      kind: 'dns',
      message: expect.stringContaining('no A or AAAA'),
    })
    servers[0].broken = true
    expect(await resolver.answersAtAll([])).toBe(true)
  },
)

test('a name that every server refuses to look up is not blamed on the relay', async () => {
  const servers = await Promise.all([1, 2].map(() => forTest(startDnsServer({ '*': 'refused' }))))
  const resolver = new Resolver(servers.map(({ address }) => address))
  await expect(resolver.resolve('relay.test', false)).rejects.toMatchObject({ kind: 'lookup' })
})
