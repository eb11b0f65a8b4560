import { brotliCompressSync, gzipSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { httpGet } from '../../src/net/http.js'
import { httpListener, tcpListener, testDialer } from '../support/network.js'

const OPTIONS = { trusted: false, accept: '*/*', maxBytes: 100_000, timeoutMs: 30_000 }

async function get(onRequest, options = {}, dialer = testDialer()) {
  const { host } = await httpListener(onRequest)
  const result = await httpGet(dialer, `http://${host}/`, { ...OPTIONS, ...options })
  return Buffer.isBuffer(result) ? String(result) : result
}

const encoded = (encoding, body) => (_, response) => response.setHeader('content-encoding', encoding).end(body)
const redirect = (location) => (request, response) =>
  request.url === '/' ? response.writeHead(302, { location }).end() : response.end('there')

const endless =
  (chunk, headers = {}, first = '') =>
  (_, response) => {
    const pour = () => {
      while (response.write(chunk));
    }
    response.writeHead(200, headers).on('drain', pour).write(first)
    pour()
  }

test('compressed bodies and redirects are followed', async () => {
  expect(await get(encoded('gzip', gzipSync('small')))).toBe('small')
  expect(await get(encoded('br', brotliCompressSync('small')))).toBe('small')
  expect(await get(redirect('/next'))).toBe('there')
})

test.each([
  ['an endless body', endless(Buffer.alloc(10_000))],
  ['a compression bomb', encoded('gzip', gzipSync(Buffer.alloc(20e6)))],
  ['endless compressed nothing', endless(Buffer.concat(Array(500).fill(gzipSync(''))), { 'content-encoding': 'gzip' })],
  ['a huge declared length', (_, response) => response.writeHead(200, { 'content-length': 1e12 }).write('x')],
])('%s is cut off', async (_, onRequest) => {
  expect(await get(onRequest)).toMatchObject({ message: 'the reply is larger than 100000 bytes' })
})

test('a dripping body runs out of time, and a cut or corrupt one is no success', async () => {
  const drip = (_, response) => {
    const timer = setInterval(() => response.write('x'), 20)
    response.on('close', () => clearInterval(timer))
  }
  expect(await get(drip, { timeoutMs: 500 })).toMatchObject({ message: expect.stringMatching(/^timed out/) })
  const cut = (_, response) => response.writeHead(200, { 'content-length': 9 }).write('x', () => response.destroy())
  expect(await get(cut)).toMatchObject({ kind: 'protocol' })
  expect(await get(encoded('gzip', 'not gzip'))).toMatchObject({ kind: 'protocol' })
})

test('redirects end, stay on HTTP and on their network, and pass the guard even from a trusted address', async () => {
  const loop = (_, response) => response.writeHead(301, { location: '/' }).end()
  expect(await get(loop)).toMatchObject({ message: 'more than 3 redirects' })
  expect(await get(redirect('gopher://localhost/'))).toMatchObject({ kind: 'protocol' })
  expect(await get(redirect('http://hidden.onion/'))).toMatchObject({ kind: 'protocol' })
  const inside = await tcpListener()
  const guarded = testDialer({ allow_private: [] })
  expect(await get(redirect(`http://${inside.host}/`), { trusted: true }, guarded)).toMatchObject({ kind: 'blocked' })
  expect(inside.sockets.size).toBe(0)
})
