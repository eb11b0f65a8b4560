import { connect, isIPv6, type Socket } from 'node:net'
import { codeOf } from '../runtime/problem.js'
import { failureOf } from './failure.js'

const MAX_ATTEMPTS = 4
const NEXT_ATTEMPT_MS = 300

export interface TcpConnection {
  socket: Socket
  address: string
  /** `performance.now()` when the attempt that won began, so that dead addresses do not count towards a round trip. */
  startedAt: number
}

function alternateFamilies(addresses: string[]): string[] {
  const v4 = addresses.filter((address) => !isIPv6(address))
  const v6 = addresses.filter(isIPv6)
  return addresses.flatMap((_, index) => [v4[index] ?? [], v6[index] ?? []].flat())
}

/**
 * Connects to whichever address answers first, starting the next while earlier ones still run. Node's own
 * `autoSelectFamily` drops an attempt after 250 ms, which would make every distant dual-stack relay look dead.
 */
export function connectTcp(addresses: string[], port: number, signal: AbortSignal): Promise<TcpConnection> {
  return new Promise((resolve, reject) => {
    const waiting = alternateFamilies(addresses).slice(0, MAX_ATTEMPTS)
    const running = new Set<Socket>()
    const errors: Error[] = []
    let timer: NodeJS.Timeout | undefined

    const finish = (): void => {
      clearTimeout(timer)
      signal.removeEventListener('abort', fail)
      for (const socket of running) socket.destroy()
    }
    const fail = (): void => {
      finish()
      // Having no IPv6 does not excuse a refusal over IPv4, but an attempt lost to a lack of descriptors might have won.
      const failures = errors.map((error) => failureOf(error, 'connect', signal))
      const starved = errors.findIndex((error) => /^E[MN]FILE$/.test(codeOf(error) ?? ''))
      const failure = failures[starved] ?? failures.find(({ isOurs }) => !isOurs) ?? failures[0]
      reject(failure ?? failureOf(signal.reason, 'connect', signal))
    }
    const attempt = (): void => {
      clearTimeout(timer)
      const address = waiting.shift()
      if (address === undefined) {
        if (running.size === 0) fail()
        return
      }
      const startedAt = performance.now()
      const socket = connect({ host: address, port, noDelay: true })
      running.add(socket)
      // Stays attached, so that an error between two owners of the socket is never unhandled.
      socket.on('error', (error) => {
        if (!running.delete(socket)) return
        errors.push(error)
        attempt()
      })
      socket.once('connect', () => {
        running.delete(socket)
        finish()
        resolve({ socket, address, startedAt })
      })
      if (waiting.length > 0) timer = setTimeout(attempt, NEXT_ATTEMPT_MS)
    }

    if (signal.aborted) return fail()
    signal.addEventListener('abort', fail)
    attempt()
  })
}
