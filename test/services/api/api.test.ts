import { connect } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { testApi } from '../../support/api.js'

/** A raw connection to the server under test. */
function dial(api, text = '', localAddress = '127.0.0.1') {
  const socket = connect({ host: '127.0.0.1', port: Number(new URL(api.url).port), localAddress })
  const peer = { socket, received: '', closed: false }
  socket.on('data', (data) => (peer.received += data)).on('close', () => (peer.closed = true))
  socket.on('error', () => {}).write(text)
  onTestFinished(() => void socket.destroy())
  return peer
}

const get = (path: string, headers = '') => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n${headers}\r\n`

test('a port in use is refused in plain words, and is free again after a disable', async () => {
  const { api, context, call } = await testApi()
  const port = Number(new URL(api.url).port)
  await expect(testApi({ http: { port } }, { beside: context })).rejects.toThrow(`port ${port} on 127.0.0.1 is in use`)
  const idle = dial(api, get('/health'))
  await expect.poll(() => idle.received).toContain('200 OK')
  await api.disable()
  await expect.poll(() => idle.closed).toBe(true)
  expect(api.url).toBeUndefined()
  await api.enable()
  expect((await call('/health')).status).toBe(200)
})

test('hands WebSockets to the relay, declines other upgrades, and answers malformed requests with 400 or 431', async () => {
  const { api } = await testApi()
  const peers = [
    get('/', 'Connection: Upgrade\r\nUpgrade: websocket\r\n'),
    get('/policy', 'Connection: Upgrade\r\nUpgrade: h2c\r\n'),
    'GET / HTTP/1.1\r\nHost: a b\r\n\r\n',
    'nonsense\r\n\r\n',
    get(`/relays?search=${'x'.repeat(20_000)}`),
  ].map((text) => dial(api, text))
  await expect
    .poll(() => peers.map(({ received }) => received.slice(9, 12)))
    .toEqual(['418', '200', '400', '400', '431'])
})

test('drops a client that never finishes its headers or its body', async () => {
  const { api } = await testApi({}, { limits: { headersMs: 200, requestMs: 400 } })
  const texts = ['', 'GET / HTTP/1.1\r\nHo', 'PUT /policy HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{']
  const peers = texts.map((text) => dial(api, text))
  await expect.poll(() => peers.map(({ closed }) => closed)).toEqual([true, true, true])
})

test('a flood gets 429 while /health answers, and its places are freed when it hangs up', async () => {
  let release: () => void
  const held = new Promise<void>((resolve) => (release = resolve))
  const answers = { policy: async () => ({}), findRelays: () => held.then(() => ({ relays: [], total: 0 })) }
  const { api, call } = await testApi({}, { limits: { openRequests: 4 }, parts: { answers } })
  const flood = dial(api, get('/relays').repeat(4))
  await expect.poll(async () => (await call('/openapi.json')).body.error?.code).toBe('rate-limited')
  expect((await call('/health')).status).toBe(200)
  flood.socket.destroy()
  await expect.poll(async () => (await call('/openapi.json')).status).toBe(200)
  release()
  expect((await call('/policy')).status).toBe(200)
})

test.runIf(process.platform === 'linux')('one address cannot take every connection', async () => {
  const { api, call } = await testApi({}, { limits: { connectionsPerAddress: 2 } })
  const peers = [1, 2, 3, 4, 5].map(() => dial(api, '', '127.0.0.2'))
  await expect.poll(() => peers.filter(({ closed }) => closed).length).toBeGreaterThanOrEqual(3)
  expect((await call('/health')).status).toBe(200)
})

test('downloads that wait for the database keep no other route waiting, and one client has only so many', async () => {
  let release: () => void
  const held = new Promise<void>((resolve) => (release = resolve))
  async function* download() {
    await held
    yield '{}\n'
  }
  const { api, call } = await testApi({}, { parts: { backups: { download } } })
  const from = (n) => ({ headers: { 'x-forwarded-for': `127.1.0.${n}` } })
  const fetching = (n) => fetch(`${api.url}/archive/events?filter={}`, from(n))
  const downloads = Array.from({ length: 9 }, () => fetching(1))
  const refused = await Promise.race(downloads)
  expect([refused.status, refused.headers.get('retry-after'), (await refused.json()).error.message]).toEqual([
    429,
    '10',
    'too many downloads are open; try again in 10 seconds',
  ])
  downloads.push(fetching(2), fetching(3))
  expect((await call('/relays', from(1))).status).toBe(200)
  release()
  const taken = (await Promise.all(downloads)).filter(({ ok }) => ok)
  expect(await Promise.all(taken.map((response) => response.text()))).toEqual(Array(10).fill('{}\n'))
  expect((await fetching(1)).status).toBe(200)
})
