import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import ipaddr from 'ipaddr.js'

type Entry = string[] | 'silent' | 'servfail' | 'refused'

const [A, NS, AAAA] = [1, 2, 28]

/**
 * A name server on loopback. `zone` may be changed while it runs, and `*` stands for every other name. `broken` makes it
 * fail everything, as a router does when its uplink is gone.
 */
export async function startDnsServer(zone: Record<string, Entry | ((type: number) => Entry)> = {}) {
  const socket = createSocket({ type: 'udp4', recvBufferSize: 2 ** 22 })
  await once(socket.bind(0, '127.0.0.1'), 'listening')
  const server = {
    address: `127.0.0.1:${socket.address().port}`,
    zone,
    broken: false,
    asked: [] as string[],
    stop: () => new Promise<void>((resolve) => socket.close(resolve)),
  }
  socket.on('message', (query, from) => {
    const labels = []
    let at = 12
    for (; query[at] > 0; at += query[at] + 1) labels.push(query.toString('latin1', at + 1, at + 1 + query[at]))
    const name = labels.join('.').toLowerCase()
    const type = query.readUInt16BE(at + 1)
    server.asked.push(name)

    const written = name === '' ? [] : (zone[name] ?? zone['*'])
    const entry = server.broken ? 'servfail' : typeof written === 'function' ? written(type) : written
    if (entry === 'silent') return
    const records = (Array.isArray(entry) ? entry : [])
      .map((address) => ipaddr.parse(address).toByteArray())
      .filter((bytes) => type === (bytes.length === 4 ? A : AAAA))
    if (type === NS && entry !== 'servfail') records.push([2, ...Buffer.from('ns'), 0])
    const status = entry === 'servfail' ? 2 : entry === 'refused' ? 5 : entry ? 0 : 3
    const header = [query[0], query[1], 0x81, 0x80 | status, 0, 1, 0, records.length, 0, 0, 0, 0]
    const answers = records.flatMap((data) => [0xc0, 12, 0, type, 0, 1, 0, 0, 0, 0, 0, data.length, ...data])
    socket.send(Buffer.from([...header, ...query.subarray(12, at + 5), ...answers]), from.port, from.address)
  })
  return server
}
