import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'

/** A SOCKS5 proxy that leads each name in `routes` to a port on 127.0.0.1, and nowhere else. Routes may be changed. */
export async function startSocksProxy(routes: Record<string, number | 'silent'> = {}) {
  const sockets = new Set<Socket>()
  const track = (socket: Socket) => {
    sockets.add(socket)
    return socket.on('error', () => {}).on('close', () => sockets.delete(socket))
  }
  /** The names that clients asked for; `an address` if one resolved the name by itself. */
  const asked: string[] = []
  const reply = (status: number) => Buffer.from([5, status, 0, 1, 0, 0, 0, 0, 0, 0])

  const server = createServer((client) => {
    track(client).once('data', () => {
      client.write(Buffer.from([5, 0]))
      client.once('data', (request) => {
        const name = request[3] === 3 ? request.toString('latin1', 5, 5 + request[4]) : 'an address'
        asked.push(name)
        const port = routes[name]
        if (port === 'silent') return
        if (port === undefined) return void client.end(reply(4))
        const target = track(connect(port, '127.0.0.1'))
        target.once('error', () => client.end(reply(5)))
        target.once('connect', () => {
          client.write(reply(0))
          client.pipe(target).pipe(client)
        })
      })
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return {
    settings: { enabled: true, host: '127.0.0.1', port: (server.address() as AddressInfo).port },
    routes,
    asked,
    async stop() {
      for (const socket of sockets) socket.destroy()
      await new Promise((resolve) => server.close(resolve))
    },
  }
}
