import { once } from 'node:events'
import http from 'node:http'
import net, { type AddressInfo } from 'node:net'
import { createSecureContext } from 'node:tls'
import { onTestFinished } from 'vitest'
import { buildConfig } from '../../src/config/load.js'
import { Dialer } from '../../src/net/dialer.js'
import { LOOPBACK_ONLY } from './config.js'

/** Stops a relay, proxy or name server when the running test ends. */
export async function forTest<T extends { stop(): unknown }>(starting: Promise<T>) {
  const started = await starting
  onTestFinished(async () => void (await started.stop()))
  return started
}

/** A dialer with `network` laid over the loopback config, trusting only `authority` if one is given. */
export function testDialer(network: object = {}, authority?: { cert: string }) {
  const { network: settings } = buildConfig([LOOPBACK_ONLY, { network }])
  return new Dialer(settings, authority && createSecureContext({ ca: authority.cert }))
}

async function serve(server: net.Server, host: string, port: number) {
  const sockets = new Set<net.Socket>()
  server.on('connection', (socket) => sockets.add(socket.on('error', () => {})))
  await once(server.listen(port, host), 'listening')
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    server.close()
  })
  const { port: bound } = server.address() as AddressInfo
  return { port: bound, host: `${host}:${bound}`, sockets }
}

/** A TCP listener for the running test. By default it accepts, and then says nothing. */
export const tcpListener = (
  onSocket = (socket: net.Socket): unknown => socket.resume(),
  host = '127.0.0.1',
  port = 0,
) => serve(net.createServer(onSocket), host, port)

export const httpListener = (onRequest: http.RequestListener) => serve(http.createServer(onRequest), '127.0.0.1', 0)

/** `host:port` where connections are refused. The port is held on another address, so that nobody else gets it. */
export async function refusingHost() {
  return `127.0.0.77:${(await tcpListener()).port}`
}
