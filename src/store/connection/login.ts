import type { Socket } from 'node:net'
import { TLSSocket } from 'node:tls'
import type { Target } from './target.js'
import { failure, UNSUITABLE } from './transport.js'

const HEADER_BYTES = 5
const [OK, SASL] = [0, 10]
/** By the number with which a server asks for them, under libpq's names. */
const METHODS: Record<number, string> = { 3: 'password', 5: 'md5', 7: 'gss', 9: 'sspi', [SASL]: 'scram-sha-256' }
/** The answer to a query, which the driver did not send: its columns, rows and end. */
const RESULT = /[TDC]/

const literal = (text: string): string => `E'${text.replace(/['\\]/g, '$&$&')}'`

function settingQuery(settings: Record<string, string>): Buffer {
  const calls = Object.entries(settings).map(
    ([name, value]) => `set_config(${literal(name)}, ${literal(value)}, false)`,
  )
  const message = Buffer.from(`Q....select ${calls.join(', ')}\0`)
  message.writeInt32BE(message.length - 1, 1)
  return message
}

/** Why the URL forbids logging in by `method`, if it does. */
function objection({ channelBinding, parameters }: Target, method: string, isBound: boolean): string | undefined {
  if (channelBinding === 'require' && !isBound)
    return 'channel_binding=require needs TLS and SCRAM, and the server did not offer them'
  const listed = parameters.require_auth?.split(',').map((name) => name.trim())
  const isAllowed = listed?.[0]?.startsWith('!') ? !listed.includes(`!${method}`) : (listed?.includes(method) ?? true)
  return isAllowed ? undefined : `the server's way of logging in is ${method}, which require_auth rules out`
}

/**
 * Stands between a socket and either driver until the login is over, and then steps aside. It holds the server to what
 * the URL demands, and applies `settings` before the driver hears that the session is ready. They cannot go with the
 * login itself, where a pooler refuses or drops them.
 */
export function superviseLogin(socket: Socket, target: Target, settings: Record<string, string>): Socket {
  const { emit } = socket
  let unread: Buffer = Buffer.alloc(0)
  let isAsked = false
  let isSet = Object.keys(settings).length === 0
  let isProven = true

  const checkRequest = (message: Buffer): string | undefined => {
    const request = message.readInt32BE(HEADER_BYTES)
    const method = request === OK && !isAsked ? 'none' : METHODS[request]
    if (request === OK && !isProven) return 'the server did not prove that it knows the password'
    // The driver checks the proof, which is the last of the three steps of SCRAM.
    isProven = request !== SASL && request !== SASL + 1
    isAsked = true
    const isBound = request === SASL && socket instanceof TLSSocket && message.includes('SCRAM-SHA-256-PLUS')
    return method && objection(target, method, isBound)
  }

  const hear = (message: Buffer): void => {
    const type = message.toString('latin1', 0, 1)
    const refusal = type === 'R' && message.length >= HEADER_BYTES + 4 && checkRequest(message)
    if (refusal) socket.destroy(failure(UNSUITABLE, refusal))
    else if (type === 'Z' && !isSet) {
      isSet = true
      socket.write(settingQuery(settings))
    } else if (type === 'Z') {
      socket.emit = emit
      socket.emit('data', Buffer.concat([message, unread]))
    } else if (!RESULT.test(type)) Reflect.apply(emit, socket, ['data', message])
  }

  socket.emit = (name: string, ...values: unknown[]): boolean => {
    if (name !== 'data') return Reflect.apply(emit, socket, [name, ...values])
    unread = Buffer.concat([unread, values[0] as Buffer])
    while (socket.emit !== emit && !socket.destroyed && unread.length >= HEADER_BYTES) {
      const length = 1 + unread.readUInt32BE(1)
      if (length > unread.length) break
      const message = unread.subarray(0, length)
      unread = unread.subarray(length)
      hear(message)
    }
    return true
  }
  return socket
}
