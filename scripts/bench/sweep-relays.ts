// The relays of the sweep benchmark, in a process of their own. Each has its own name and loopback address.
import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import { type AddressInfo, createServer, type Server } from 'node:net'
import { WebSocketServer } from 'ws'
import { makeAuthority } from '../../test/support/certificates.js'
import { startDnsServer } from '../../test/support/dns-server.js'

export type Step = 'open' | 'read' | 'write'

export interface KnownRelay {
  url: string
  /** Only for a live relay: how long it really held each answer back, which is known once it has been checked. */
  delay?: Partial<Record<Step, number>>
}

export interface Network {
  relays: KnownRelay[]
  dnsServer: string
  authority: string
}

const [total = 0, live = 0, hanging = 0] = process.argv.slice(2).map(Number)
const authority = makeAuthority()
const sockets = new WebSocketServer({ noServer: true })

async function listen(server: Server, host: string, port: number): Promise<number> {
  await once(server.listen(port, host), 'listening')
  return (server.address() as AddressInfo).port
}

/** Thousands share this process, so a timer may fire late. That is the relay's delay, and not the monitor's error. */
function liveRelay(name: string, n: number, isSecure: boolean, delay: NonNullable<KnownRelay['delay']>): Server {
  const wanted = { open: 20 + (n % 181), read: 10 + (n % 97), write: 10 + (n % 131) }
  const hold = (step: Step, answer: () => void): void => {
    const askedAt = performance.now()
    setTimeout(() => {
      delay[step] = performance.now() - askedAt
      answer()
    }, wanted[step])
  }
  return (isSecure ? https.createServer(authority.issue([name])) : http.createServer())
    .on('request', (_, response) => response.end(JSON.stringify({ name, supported_nips: [1, 11] })))
    .on('upgrade', (request, socket, head) =>
      hold('open', () =>
        sockets.handleUpgrade(request, socket, head, (ws) =>
          ws.on('message', (frame) => {
            const [verb, subject] = JSON.parse(String(frame))
            if (verb === 'REQ') hold('read', () => ws.send(JSON.stringify(['EOSE', subject])))
            if (verb === 'EVENT') hold('write', () => ws.send(JSON.stringify(['OK', subject.id, true, ''])))
          }),
        ),
      ),
    )
}

const hangingRelay = (): Server => createServer((socket) => socket.on('error', () => {}).resume())

// Holding the port on one address keeps any other program from listening on it for all of them.
const port = await listen(createServer(), '127.0.0.1', 0)
const dns = await startDnsServer()
const relays: KnownRelay[] = []

for (let n = 0; n < total; n++) {
  const name = `relay.site${n}.test`
  const host = `127.${1 + Math.floor(n / 62_500)}.${Math.floor(n / 250) % 250}.${1 + (n % 250)}`
  const isSecure = n % 4 === 0
  const delay = n < live ? {} : undefined
  dns.zone[name] = [host]
  relays.push({ url: `${isSecure ? 'wss' : 'ws'}://${name}:${port}/`, delay })
  if (n < live + hanging) await listen(delay ? liveRelay(name, n, isSecure, delay) : hangingRelay(), host, port)
}

const report = (): unknown =>
  process.send?.({ relays, dnsServer: dns.address, authority: authority.cert } satisfies Network)
process.on('message', report).on('disconnect', () => process.exit())
report()
