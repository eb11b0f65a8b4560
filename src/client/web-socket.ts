import { parseRelayMessage, type RelayMessage } from '../nostr/relay-message.js'
import { messageOf } from '../runtime/problem.js'

const OPEN_MS = 20_000
const QUIET_MS = 30_000
const NO_EVENT = { ids: ['0'.repeat(64)] }

/** One open connection to a relay. */
export interface Socket {
  onMessage?: (message: RelayMessage) => void
  /** The latest of NIP-42, which often comes before anyone listens. */
  challenge?: string
  /** Resolves to the reason. */
  readonly closed: Promise<string>
  send(message: unknown[]): void
  close(): void
}

/** A failure is a value. */
export type Connect = (url: string, signal: AbortSignal) => Promise<Socket | Error>

/** What browsers and `ws` have in common. */
interface StandardSocket {
  addEventListener(type: 'open' | 'close' | 'error' | 'message', listener: (event: object) => void): void
  send(text: string): void
  close(): void
}

export type WebSocketClass = new (url: string) => StandardSocket

function open(socket: StandardSocket, signal: AbortSignal): Promise<Socket | Error> {
  return new Promise((resolve) => {
    let hasEnded = false
    let announceClosed: (reason: string) => void
    const end = (reason: string): void => {
      clearTimeout(timer)
      signal.removeEventListener('abort', opened.close)
      hasEnded = true
      resolve(new Error(reason))
      announceClosed(reason)
      socket.close()
    }
    const after = (ms: number, step: () => void): void => {
      clearTimeout(timer)
      timer = setTimeout(step, ms)
    }
    // A page cannot ping, and a half-open socket gives no error: any answer to a request shows that it is alive.
    const probe = (): void => {
      opened.send(['REQ', 'alive', NO_EVENT])
      after(QUIET_MS, () => end('the relay stopped answering'))
    }
    const opened: Socket = {
      closed: new Promise((announce) => {
        announceClosed = announce
      }),
      send(message) {
        if (!hasEnded) socket.send(JSON.stringify(message))
      },
      close: () => end('we closed the connection'),
    }
    let timer = setTimeout(end, OPEN_MS, `no connection within ${OPEN_MS / 1000} s`)
    signal.addEventListener('abort', opened.close)
    socket.addEventListener('error', (event) => end('error' in event ? messageOf(event.error) : 'it cannot be reached'))
    socket.addEventListener('close', () => end('the relay closed the connection'))
    socket.addEventListener('open', () => {
      signal.removeEventListener('abort', opened.close)
      after(QUIET_MS, probe)
      resolve(opened)
    })
    socket.addEventListener('message', (event) => {
      if (hasEnded) return
      after(QUIET_MS, probe)
      const message = parseRelayMessage(String((event as { data: unknown }).data))
      if (message?.type === 'AUTH') opened.challenge = message.challenge
      if (message) opened.onMessage?.(message)
    })
  })
}

export function webSocketsOf(WebSocket: WebSocketClass): Connect {
  return async (url, signal) => {
    try {
      return await open(new WebSocket(url), signal)
    } catch (error) {
      // A page that came by https may not dial ws://.
      return new Error(messageOf(error))
    }
  }
}
