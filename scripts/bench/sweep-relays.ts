// The relays of the sweep benchmark, in a process of their own. Each has its own name and loopback address.
import { once } from 'node:events'
import { type AddressInfo, createServer, type Server } from 'node:net'
import { makeAuthority } from '../../test/support/certificates.js'
import { startDnsServer } from '../../test/support/dns-server.js'
import { startRelay } from '../../test/support/relay.js'

export interface KnownRelay {
  url: string
  /** Only a live relay has them. */
  delay?: { open: number; read: number; write: number }
}

export interface Network {
  relays: KnownRelay[]
  dnsServer: string
  authority: string
}

const [total = 0, live = 0, hanging = 0] = process.argv.slice(2).map(Number)

async function listen(server: Server, host: string, port: number): Promise<number> {
  await once(server.listen(port, host), 'listening')
  return (server.address() as AddressInfo).port
}

// Holding the port on one address keeps any other program from listening on it for all of them.
const port = await listen(createServer(), '127.0.0.1', 0)
const authority = makeAuthority()
const dns = await startDnsServer()
const relays: KnownRelay[] = []

for (let n = 0; n < total; n++) {
  const name = `relay.site${n}.test`
  const host = `127.${1 + Math.floor(n / 62_500)}.${Math.floor(n / 250) % 250}.${1 + (n % 250)}`
  const isSecure = n % 4 === 0
  const delay = n < live ? { open: 20 + (n % 181), read: 10 + (n % 97), write: 10 + (n % 131) } : undefined
  dns.zone[name] = [host]
  relays.push({ url: `${isSecure ? 'wss' : 'ws'}://${name}:${port}/`, delay })
  if (delay) {
    const tls = isSecure ? authority.issue([name]) : undefined
    await startRelay({ host, port, tls, delay, verify: false, record: false, nip11: { name, supported_nips: [1, 11] } })
  } else if (n < live + hanging) {
    await listen(
      createServer((socket) => socket.on('error', () => {}).resume()),
      host,
      port,
    )
  }
}

process.on('disconnect', () => process.exit())
process.send?.({ relays, dnsServer: dns.address, authority: authority.cert } satisfies Network)
