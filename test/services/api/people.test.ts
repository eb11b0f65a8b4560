import { createServer } from 'node:http'
import { nprofileEncode, npubEncode, nsecEncode } from 'nostr-tools/nip19'
import { expect, onTestFinished, test } from 'vitest'
import { testApi } from '../../support/api.js'
import { makeKey } from '../../support/events.js'
import { setRanks } from '../../support/ranks.js'

const [ann, stranger] = ['ann', 'stranger'].map((name) => makeKey(name))

/** Serves Ann's NIP-05 address, and redirects for the name `moved`. */
async function site() {
  const server = createServer(({ url }, response) => {
    if (url.endsWith('=moved')) response.writeHead(302, { Location: url.replace('=moved', '=ann') })
    response.end(JSON.stringify({ names: { Ann: ann.pubkey, moved: ann.pubkey, odd: 'npub1x' } }))
  })
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve))
  onTestFinished(() => void server.close())
  return `127.0.0.1:${(server.address() as { port: number }).port}`
}

test('a person is named in any of four ways, and what names nobody is told why', async () => {
  const [{ api, context }, host] = [await testApi(), await site()]
  const ask = async (person) => (await fetch(`${api.url}/people/${person}`)).json()
  await setRanks(context.db.sql, { [ann.pubkey]: 70 })
  for (const person of [ann.pubkey, npubEncode(ann.pubkey), nprofileEncode(ann), `ANN@${host}`]) {
    expect(await ask(person)).toEqual({ pubkey: ann.pubkey, rank: 70, followers: 1, kept: true })
  }
  expect(await ask(stranger.pubkey)).toEqual({ pubkey: stranger.pubkey, rank: 0, followers: 0, kept: false })
  const refusals = await Promise.all(['ann', nsecEncode(ann.secret), `odd@${host}`, `moved@${host}`].map(ask))
  expect(refusals.map(({ error }) => error.code)).toEqual(['invalid', 'invalid', 'not-found', 'not-found'])
  expect(JSON.stringify(refusals)).not.toContain('nsec1')
})

test('an address goes through the guard, and only so many are looked up', async () => {
  const [{ api }, host] = [await testApi({ network: { allow_private: [] } }), await site()]
  const statuses = []
  for (let tries = 0; tries < 31; tries++) statuses.push((await fetch(`${api.url}/people/ann@${host}`)).status)
  expect([statuses[0], statuses.at(-1)]).toEqual([403, 429])
})
