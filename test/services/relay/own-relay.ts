import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { makeAuthEvent } from 'nostr-tools/nip42'
import { onTestFinished, vi } from 'vitest'
import { WebSocket } from 'ws'
import { LIMITS } from '../../../src/services/relay/limits.js'
import { OwnRelay } from '../../../src/services/relay/relay.js'
import { insertEvents } from '../../../src/store/archive/events.js'
import { publish } from '../../../src/store/publishing/outbox.js'
import { toColumns } from '../../../src/verifier/event-columns.js'
import { enabled, testContext } from '../../support/context.js'
import { type Key, makeEvent } from '../../support/events.js'
import type { Message } from '../../support/relay.js'

const takeJobs = async ({ kind }) => ({ ok: kind === 5760, message: kind === 5760 ? '' : 'restricted: jobs only' })

export function lower(limits: Partial<typeof LIMITS>) {
  const before = { ...LIMITS }
  Object.assign(LIMITS, limits)
  onTestFinished(() => void Object.assign(LIMITS, before))
}

/** The own relay behind a bare HTTP server, for the running test. */
export async function ownRelay({ settings = {}, beside = undefined, accept = takeJobs } = {}) {
  const context = await testContext(settings, beside)
  const relay = await enabled(new OwnRelay(context, accept))
  const server = createServer().on('upgrade', (request, socket, head) => relay.upgrade(request, socket, head))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  const url = `ws://127.0.0.1:${(server.address() as AddressInfo).port}`
  const { sql } = context.db
  return {
    context,
    relay,
    url,
    sql,
    connect: (headers = {}, path = '') => connectClient(url + path, headers),
    archive: (events) => insertEvents(sql, toColumns(events)),
    own: (events) =>
      publish(
        sql,
        events.map((event) => ({ event, relays: [] })),
      ),
  }
}

export async function connectClient(url: string, headers: Record<string, string>, cleanUp = onTestFinished) {
  const ws = new WebSocket(url, { headers })
  const heard: Message[] = []
  ws.on('message', (data) => heard.push(JSON.parse(String(data))))
  await once(ws, 'open')
  ws.on('error', () => {})
  cleanUp(() => ws.terminate())
  let serial = 0
  const send = (...message: Message) => ws.send(JSON.stringify(message))
  const eventsOf = (id: string) =>
    heard.filter(([verb, to]) => verb === 'EVENT' && to === id).map(([, , event]) => event)

  /** Sends a message, and resolves to the first that then comes about `subject`, other than an EVENT. */
  async function ask(subject: string, ...message: Message) {
    const from = heard.length
    const answer = () => heard.slice(from).find(([verb, about]) => verb !== 'EVENT' && about === subject)
    send(...message)
    await vi.waitUntil(answer, { interval: 2, timeout: 30_000 })
    return answer() as Message
  }

  async function query(...filters: object[]) {
    const id = `q${serial++}`
    const end = await ask(id, 'REQ', id, ...filters)
    return { id, end, events: eventsOf(id), hint: end[2]?.[0] }
  }

  async function logIn(key: Key, relay = url) {
    await query({ kinds: [4] })
    const event = makeEvent(makeAuthEvent(relay, heard.find(([verb]) => verb === 'AUTH')?.[1]), key)
    return (await ask(event.id, 'AUTH', event)).slice(2)
  }

  return { ws, heard, send, ask, query, logIn, eventsOf }
}
