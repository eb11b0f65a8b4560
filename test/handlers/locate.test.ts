import { neventEncode, noteEncode } from 'nostr-tools/nip19'
import { expect, test } from 'vitest'
import { locate } from '../../handlers/locate.js'
import { relayWith, rig } from '../services/synchronizer/rig.js'
import { hex } from '../support/archive.js'
import { forge, makeEvent, makeKey } from '../support/events.js'

test('with seek, an event is fetched from its hint, and given only to those who may have it', async () => {
  const [note, secret, forged] = [makeEvent(), makeEvent(), forge(makeEvent())]
  const message = makeEvent({ kind: 4, tags: [['p', makeKey().pubkey]] })
  const [hinted, unlisted] = [
    await relayWith({ events: [note, message, forged] }),
    await relayWith({ events: [secret] }),
  ]
  const { context, synchronizer } = await rig()
  const ask = (value, params, call = {}) =>
    locate.run(
      {
        input: locate.input.parse([{ value, type: 'event' }]),
        params: locate.params.parse(params),
        customer: hex('customer'),
        mayDial: () => true,
        signal: new AbortController().signal,
        ...call,
      },
      { ...context, synchronizer },
    )
  const at = ({ id }, { url }) => neventEncode({ id, relays: [url] })
  const seek = { seek: 'true' }

  expect(await ask(at(note, hinted), {})).toEqual({ relays: [], horizon: null, peopleHorizon: null })
  expect(await ask(at(note, hinted), seek, { mayDial: () => false })).toMatchObject({ event: null })
  expect(hinted.stats.connections).toBe(0)
  expect(await ask(at(note, hinted), seek)).toMatchObject({ event: note, relays: [{ url: `${hinted.url}/` }] })
  for (const event of [message, forged])
    expect(await ask(at(event, hinted), seek)).toMatchObject({ event: null, relays: [] })

  expect(await ask(at(secret, unlisted), seek, { isPrivate: true })).toMatchObject({ event: secret, relays: [] })
  expect(await ask(noteEncode(secret.id), seek)).toMatchObject({ event: null, relays: [] })
})

test('an event too large for the result is left out, and the relays stay', () => {
  const relays = [{ url: 'wss://a.example/', events: 1, lastSeen: 1 }]
  const shrunk = locate.shrink({ relays, event: makeEvent({ content: 'x'.repeat(70_000) }) }, { limit: 50, seek: true })
  expect(shrunk).toEqual({ relays, event: null, truncated: true })
})
