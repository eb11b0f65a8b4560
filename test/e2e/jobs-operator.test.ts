import { describe, expect, onTestFinished, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { startBunker } from '../support/bunker.js'
import { correspondent } from '../support/correspondent.js'
import { decrypt, encryptedRequest, makeRequest, statusOf } from '../support/customer.js'
import { makeEvent, makeEvents, makeKey } from '../support/events.js'
import { sharedProvider, testProvider } from '../support/provider.js'

const admin = makeKey()
const { bot, client, customer, relay, sql } = await sharedProvider({
  settings: { admin: { allowed_pubkeys: [admin.pubkey] } },
})
const params = (values) => Object.entries(values).map((pair) => ['param', ...pair])
const order = (values) => client.ask(5769, params(values), admin)

describe('admin', () => {
  test('switches a loop on and off, and jobs keep its ability', async () => {
    expect((await order({ action: 'status' })).components.monitor.state).toBe('disabled')
    expect((await order({ action: 'enable', component: 'monitor' })).components.monitor.state).toBe('enabled')
    await expect
      .poll(() => bot.logs.some(({ component, msg }) => component === 'monitor' && msg === 'cycle finished'))
      .toBe(true)
    expect((await order({ action: 'disable', component: 'monitor' })).components.monitor.state).toBe('disabled')
    expect(await client.ask(5760, [['i', (await relay()).url]])).toMatchObject({ relays: [{ online: true }] })
  })

  test.each(['dvm', 'publisher', 'relay', 'api', 'queue', 'external-database', 'local-key'])(
    'cannot switch off %s',
    async (component) => {
      expect(await order({ action: 'disable', component })).toMatch(/^restricted: .* your own way back in/)
    },
  )

  test('sets the policy, but not by an old or replayed request', async () => {
    const quorum = async () => (await (await fetch(`${bot.url}/policy`)).json()).policy.quorum
    const setting = (value, fields) =>
      makeRequest(5769, params({ action: 'set-policy', policy: `{"quorum":${value}}` }), admin, fields)
    const own = await customer(bot.relayUrl)
    const [first, second, old] = [setting(0.7), setting(0.6), setting(0.9, { created_at: now() - 300 })]
    for (const request of [first, second, old, first]) {
      await own.send(request)
      await own.final(request)
    }
    expect(await own.answer(old)).toMatch(/^invalid: the request is dated/)
    expect(await order({ action: 'set-policy', policy: '{"quorum":2}' })).toMatch(/^invalid: quorum/)
    expect(await quorum()).toBe(0.6)
  })
})

describe.concurrent('watch-relay', () => {
  const changes = (request) => client.replies(request).filter((event) => statusOf(event) === 'partial')
  const verdicts = (request) => changes(request).map(({ content }) => JSON.parse(content).online)
  const makeDue = ({ url }) => sql`update watches set checked_at = checked_at - 400 where url = ${`${url}/`}`
  const isLookedAt = async ({ url }) =>
    (await sql`select 1 from watches where url = ${`${url}/`} and checked_at < ${now() - 300}`).length === 0
  const checkAnew = ({ url }) =>
    client.ask(5760, [
      ['i', url],
      ['param', 'max_age', '0'],
    ])
  async function watch(target, key = makeKey()) {
    const request = makeRequest(
      5766,
      [
        ['i', target.url],
        ['param', 'until', '7d'],
      ],
      key,
    )
    await client.send(request)
    expect(await client.answer(request)).toMatchObject({
      watching: [`${target.url}/`],
      online: { [`${target.url}/`]: true },
    })
    return request
  }

  test('each change goes to just those who watch that relay, until they cancel', async ({ expect }) => {
    const [flaky, steady] = await Promise.all([relay(), relay()])
    const key = makeKey()
    const [stays, leaves, other] = [await watch(flaky), await watch(flaky, key), await watch(steady)]
    await flaky.stop()
    await checkAnew(flaky)
    await makeDue(flaky)
    await expect.poll(() => [stays, leaves].map(verdicts)).toEqual([[false], [false]])
    await client.send(makeEvent({ kind: 5, tags: [['e', leaves.id]] }, key))
    await expect
      .poll(async () => (await sql`select 1 from watches where job = decode(${leaves.id}, 'hex')`).length)
      .toBe(0)
    await flaky.start()
    await checkAnew(flaky)
    await makeDue(flaky)
    await expect.poll(() => [stays, leaves, other].map(verdicts)).toEqual([[false, true], [false], []])
  })

  test("requests at the same time cannot get past a customer's limit", async () => {
    const key = makeKey()
    const inputs = Array.from({ length: 10 }, (_, n) => ['i', `ws://127.0.6.${n + 1}:1`])
    const answers = await Promise.all(Array.from({ length: 13 }, () => client.ask(5766, inputs, key)))
    expect(answers.filter((answer) => typeof answer === 'string')).toEqual(
      Array(3).fill(expect.stringMatching(/100 watches/)),
    )
  })

  test('an encrypted watch alerts in cipher, or not at all', async ({ expect }) => {
    const [target, key] = [await relay(), makeKey()]
    const [readable, unreadable] = [1, 2].map(() => encryptedRequest(5766, [['i', target.url]], key, bot.pubkey))
    await Promise.all([readable, unreadable].map((request) => client.send(request).then(() => client.final(request))))
    // As after a change of the bot's key.
    const garbled = JSON.stringify({ ...unreadable, content: 'x'.repeat(200) })
    await sql`update jobs set request = ${garbled} where id = decode(${unreadable.id}, 'hex')`
    await target.stop()
    await makeDue(target)
    await expect.poll(() => isLookedAt(target)).toBe(true)
    const alert = await client.reply(readable, 'partial')
    expect(JSON.parse(decrypt('nip44', key, bot.pubkey, alert.content))).toMatchObject({ online: false })
    expect(await sql`select from own_events where json like ${`%:${target.port}/%`}`).toEqual([])
  })

  test('one failed check alone raises no alert', async ({ expect }) => {
    const target = await relay()
    const request = await watch(target)
    await expect.poll(now).toBeGreaterThan(request.created_at + 2)
    target.set({ refuseUpgrade: { status: 502 } })
    expect(await checkAnew(target)).toMatchObject({ relays: [{ online: false }] })
    target.set({ refuseUpgrade: undefined })
    await makeDue(target)
    await expect.poll(() => isLookedAt(target)).toBe(true)
    expect(await sql`select online from watches where job = decode(${request.id}, 'hex')`).toEqual([{ online: true }])
    expect(changes(request)).toEqual([])
  })
})

test('a remote signer signs and decrypts, also after its relay dropped and the bot restarted', async () => {
  const user = makeKey()
  const bunker = await startBunker(user)
  onTestFinished(() => bunker.relay.stop())
  const provider = await testProvider({ env: { NOSTR_BUNKER_URL: bunker.url } })
  await (await provider.site.start()).stop()
  expect((await provider.site.start()).pubkey).toBe(user.pubkey)
  bunker.relay.dropConnections()
  await bunker.listen()
  await expect.poll(() => bunker.relay.subscriptions.length).toBe(2)
  const patron = await provider.customer(provider.home[0].url)
  const key = makeKey()
  const request = encryptedRequest(5762, [], key, user.pubkey)
  await patron.send(request)
  const result = await patron.final(request)
  expect(result.pubkey).toBe(user.pubkey)
  expect(JSON.parse(decrypt('nip44', key, user.pubkey, result.content))).toHaveProperty('monitors')
  const person = correspondent(user.pubkey)
  provider.home[0].add(person.write('list'))
  await expect.poll(() => person.read(provider.home[0])).toEqual([expect.stringMatching(/^I know/)])

  bunker.relay.set({ maxEventBytes: 65_536 })
  const source = await provider.relay({ events: makeEvents(60, () => ({ content: '"'.repeat(500) })) })
  const large = [
    ['i', source.url],
    ['output', 'application/x-ndjson'],
  ]
  expect(await patron.ask(5761, large)).toMatchObject({ delivery: { events: 60 } })
})
