import { expect, test } from 'vitest'
import { jobs } from '../../handlers/index.js'
import { Announcer } from '../../src/doors/nip90/announcer.js'
import { testContext } from '../support/context.js'
import { tag } from '../support/customer.js'
import { makeEvent, makeKey } from '../support/events.js'

async function announced(context) {
  await new Announcer(context, jobs, { sendOnce() {} }, undefined).announceJobs()
  return (await context.db.sql`select json from own_events`).map(({ json }) => JSON.parse(json))
}
const handlerOf = (events, name) => events.find((event) => tag(event, 'd')?.[1] === `relaysonde-${name}`)

test('announcements link to a public page, and that of admin is taken back with the last admin', async () => {
  const first = await testContext({
    admin: { allowed_pubkeys: [makeKey().pubkey] },
    http: { public_url: 'https://sonde.example.com/bot' },
  })
  const admin = handlerOf(await announced(first), 'admin')
  expect(tag(admin, 'web')).toEqual(['web', 'https://sonde.example.com/bot/'])
  expect(JSON.parse(admin.content)).toMatchObject({ input: 'none', website: 'https://sonde.example.com/bot/' })

  const later = await announced(await testContext({}, first))
  expect([handlerOf(later, 'admin'), tag(handlerOf(later, 'locate'), 'web')]).toEqual([undefined, undefined])
  expect(later.filter(({ kind }) => kind === 5).map((event) => tag(event, 'a'))).toEqual([
    ['a', `31990:${admin.pubkey}:relaysonde-admin`],
  ])
})

// Never dialled: no publisher runs.
const HOME = 'ws://home.invalid/'
const home = (held) => ({ url: HOME, query: async () => held })

/** One start of the bot, at which its home relay shows `held`, or does not answer. */
async function start(context, held) {
  const announcer = new Announcer(context, jobs, { sendOnce() {} }, undefined)
  await announcer.introduce([home(held)])
  const [row] = await context.db.sql`select json from own_events where kind = 10050`
  return [announcer.takesMessages, row && tag(JSON.parse(row.json), 'relay')?.[1]]
}

test('with messages switched off, the list of message relays is emptied', async () => {
  const on = await testContext({ nostr: { relays: [HOME] } })
  expect(await start(on, [])).toEqual([true, HOME])
  const off = await testContext({ nostr: { relays: [HOME] }, dvm: { direct_messages: false } }, on)
  expect(await start(off, [])).toEqual([false, undefined])
})

test("a key stays a person's while the relay that showed it is down", async () => {
  const context = await testContext({ nostr: { relays: [HOME] } })
  expect(await start(context, [makeEvent({ kind: 10050 })])).toEqual([false, undefined])
  expect(await start(context, undefined)).toEqual([false, undefined])
  expect(await start(context, [])).toEqual([true, HOME])
})
