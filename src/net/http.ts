import { once } from 'node:events'
import { type IncomingHttpHeaders, type IncomingMessage, request, STATUS_CODES } from 'node:http'
import { pipeline, type Readable, type Transform } from 'node:stream'
import { createBrotliDecompress, createUnzip } from 'node:zlib'
import { networkOf } from '../nostr/relay-url.js'
import { abortable, withSignal } from '../runtime/signals.js'
import type { Dialer, DialOptions } from './dialer.js'
import { DialFailure, failureOf, httpFailure } from './failure.js'

const MAX_REDIRECTS = 3
const DECODERS = new Map<string, () => Transform>([
  ['gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress],
])

export interface GetOptions extends DialOptions {
  accept: string
  /** For the body, both as sent and after decompression. */
  maxBytes: number
  /** For everything, redirects included. */
  timeoutMs: number
  /** Default: true. */
  followsRedirects?: boolean
  /** Sent as by a web page of this origin. */
  origin?: string
  /** Called with the headers of the reply that has the body. */
  onHeaders?: (headers: IncomingHttpHeaders) => void
}

async function readBody(response: IncomingMessage, maxBytes: number): Promise<Buffer> {
  const tooLarge = (): DialFailure => new DialFailure('protocol', `the reply is larger than ${maxBytes} bytes`)
  if (Number(response.headers['content-length']) > maxBytes) throw tooLarge()
  const decoder = DECODERS.get(response.headers['content-encoding']?.toLowerCase() ?? '')?.()
  // An error destroys the decoder, and so comes out of the loop below.
  const body: Readable = decoder ? pipeline(response, decoder, () => {}) : response
  let sent = 0
  if (decoder) {
    response.on('data', (chunk: Buffer) => {
      sent += chunk.length
      if (sent > maxBytes) decoder.destroy(tooLarge())
    })
  }
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of body) {
    size += chunk.length
    if (size > maxBytes) throw tooLarge()
    chunks.push(chunk)
  }
  return Buffer.concat(chunks)
}

/** The body, or where the server redirects to. */
async function getOnce(dialer: Dialer, url: URL, options: GetOptions & { signal: AbortSignal }): Promise<Buffer | URL> {
  const { accept, maxBytes, origin, signal } = options
  const socket = await dialer.dial(url, options)
  try {
    const sent = request({
      createConnection: () => socket,
      path: url.pathname + url.search,
      headers: {
        Host: url.host,
        Accept: accept,
        'Accept-Encoding': 'gzip',
        'User-Agent': dialer.userAgent,
        ...(origin && { Origin: origin }),
      },
    })
    sent.on('error', () => socket.destroy())
    sent.on('upgrade', () => sent.emit('error', new Error('the server switched protocols unasked')))
    const [response] = (await once(sent.end(), 'response', { signal })) as [IncomingMessage]
    const { statusCode: status = 0, headers } = response
    if (status >= 300 && status < 400 && headers.location && URL.canParse(headers.location, url.href)) {
      return new URL(headers.location, url)
    }
    if (status < 200 || status >= 300) {
      throw httpFailure(status, headers['retry-after'], STATUS_CODES[status] ?? 'unknown status')
    }
    options.onHeaders?.(headers)
    return await abortable(readBody(response, maxBytes), signal)
  } finally {
    socket.destroy()
  }
}

/** The body of a successful GET. A redirect is a stranger's URL, whoever wrote the first one. */
export function httpGet(dialer: Dialer, url: string, options: GetOptions): Promise<Buffer | DialFailure> {
  return withSignal({ parents: [options.signal], timeoutMs: options.timeoutMs }, async (signal) => {
    try {
      let reply = await getOnce(dialer, new URL(url), { ...options, signal })
      for (let redirects = 1; reply instanceof URL; redirects++) {
        if (options.followsRedirects === false) return new DialFailure('protocol', 'it redirects, which it must not')
        if (redirects > MAX_REDIRECTS) return new DialFailure('protocol', `more than ${MAX_REDIRECTS} redirects`)
        if (!/^https?:$/.test(reply.protocol) || networkOf(reply) !== networkOf(url)) {
          return new DialFailure('protocol', 'it redirects to another protocol or network')
        }
        reply = await getOnce(dialer, reply, { ...options, signal, trusted: false, trace: undefined })
      }
      return reply
    } catch (error) {
      return failureOf(error, 'protocol', signal)
    }
  })
}
