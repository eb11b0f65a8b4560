import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { type Event, EventRepository, type Filter as TheirFilter } from '@nostr-relay/common'
import { NostrRelay } from '@nostr-relay/core'
import type { NostrEvent } from 'nostr-tools/core'
import type { Filter } from 'nostr-tools/filter'
import { WebSocketServer } from 'ws'
import { RelayStore } from './relay-store.js'

class MemoryRepository extends EventRepository {
  readonly store = new RelayStore()
  isSearchSupported = () => false
  upsert = (event: Event) => ({ isDuplicate: !this.store.write(event) })
  find = (filter: TheirFilter) => this.store.find({ ...filter, limit: Math.min(filter.limit ?? 100, 1000) } as Filter)
  destroy = async () => {}
}

/** A relay whose protocol handling was written elsewhere (`@nostr-relay/core`), on loopback. */
export async function startThirdPartyRelay({ events = [] as NostrEvent[], port = 0 } = {}) {
  const repository = new MemoryRepository()
  for (const event of events) repository.store.add(event)
  // Its cache of answers would hide an event that was written a moment ago.
  const relay = new NostrRelay(repository, { filterResultCacheTtl: 0 })
  const server = createServer((_request, response) => {
    response.writeHead(200, { 'content-type': 'application/nostr+json' })
    response.end(JSON.stringify({ name: 'Third-party relay', software: '@nostr-relay/core', supported_nips: [1, 11] }))
  })
  const sockets = new WebSocketServer({ server }).on('connection', (socket) => {
    relay.handleConnection(socket)
    socket.on('error', () => {}).on('close', () => relay.handleDisconnect(socket))
    socket.on('message', async (data) => {
      try {
        await relay.handleMessage(socket, JSON.parse(String(data)))
      } catch (error) {
        socket.send(JSON.stringify(['NOTICE', `invalid: ${error}`]))
      }
    })
  })
  await once(server.listen(port, '127.0.0.1'), 'listening')
  return {
    url: `ws://127.0.0.1:${(server.address() as AddressInfo).port}`,
    find: (filter: Filter = {}) => repository.store.find(filter),
    async stop() {
      for (const socket of sockets.clients) socket.terminate()
      server.closeAllConnections()
      await new Promise((resolve) => server.close(resolve))
      await relay.destroy()
    },
  }
}
