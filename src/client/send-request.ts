import { once } from 'node:events'
import { matchFilter } from 'nostr-tools/filter'
import type { Dialer } from '../net/dialer.js'
import type { RelayConnection } from '../net/relay-connection.js'
import { SteadySocket } from '../net/steady-socket.js'
import type { NostrEvent } from '../nostr/event.js'
import { refusalPrefix } from '../nostr/relay-message.js'
import type { Signer } from '../nostr/signer.js'
import { now } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import { publicUrl } from '../runtime/secrets.js'
import { abortable, sharedController } from '../runtime/signals.js'
import { plainText } from '../runtime/text.js'

const OK_MS = 10_000

interface Sending {
  relays: string[]
  dialer: Dialer
  signer: Signer
  request: NostrEvent
  /** Of the replies. */
  kinds: number[]
  provider?: string
  patienceMs?: number
  follow?: boolean
  signal?: AbortSignal
}

/**
 * Publishes a request and passes each verified reply to `read`, once and in order, until that gives a value or throws.
 * It reconnects, so a long job outlives a restart of the relay or the bot. When `read` knows that more is due, it calls
 * `expectMore` with the error to give if nothing comes.
 */
export async function sendRequest<T extends object>(
  options: Sending,
  read: (event: NostrEvent, expectMore: (otherwise: Problem) => void) => Promise<T | undefined>,
): Promise<T & { followed?: Promise<void> }> {
  const { relays, dialer, signer, request, kinds, provider, patienceMs = 30_000, signal } = options
  if (relays.length === 0) throw new Problem('invalid', 'name a relay to send the job to')
  const filter = { kinds, '#e': [request.id], ...(provider ? { authors: [provider] } : {}) }
  const closing = sharedController()
  const connections = new Map<string, RelayConnection>()
  const faults = new Map<string, string>()
  const seen = new Set<string>()
  let silence: NodeJS.Timeout | undefined

  const outcome = new Promise<T>((resolve, reject) => {
    const giveUp = (): void => {
      const causes = [...faults].map(([url, fault]) => `${publicUrl(url)}: ${plainText(fault)}`).join('; ')
      reject(new Problem('unavailable', causes || `no provider answered within ${patienceMs / 1000} s`))
    }
    const fault = (url: string, reason: string): void => {
      faults.set(url, reason)
      if (seen.size === 0 && faults.size === relays.length) giveUp()
    }
    const submit = async (connection: RelayConnection): Promise<void> => {
      connections.set(connection.url, connection)
      faults.delete(connection.url)
      const wait = { timeoutMs: OK_MS, signal: closing.signal }
      let ok = await connection.publish(request, wait)
      if (refusalPrefix(ok.reason) === 'auth-required' && (await connection.authenticate(signer, wait)).accepted) {
        ok = await connection.publish(request, wait)
      }
      if (ok.accepted === false && refusalPrefix(ok.reason) !== 'duplicate') fault(connection.url, ok.reason)
    }
    const take = async (event: NostrEvent): Promise<void> => {
      const value = await read(event, (otherwise) => {
        clearTimeout(silence)
        silence = setTimeout(reject, patienceMs, otherwise)
      })
      if (value !== undefined) resolve(value)
    }
    silence = setTimeout(giveUp, patienceMs)
    let reading = Promise.resolve()
    for (const url of relays) {
      const socket = new SteadySocket(url, {
        dialer,
        signer,
        signal: closing.signal,
        isKnown: (id) => seen.has(id),
        onListening: submit,
        onLost: fault,
      })
      socket.send(JSON.stringify(['REQ', 'replies', filter]))
      socket.onmessage = ({ data }) => {
        const [type, , event] = JSON.parse(data)
        if (type !== 'EVENT' || !matchFilter(filter, event)) return
        seen.add(event.id)
        clearTimeout(silence)
        reading = reading.then(() => take(event)).catch(reject)
      }
    }
  })

  const cancel = async (): Promise<void> => {
    const tags = [
      ['e', request.id],
      ['k', String(request.kind)],
    ]
    const deletion = await signer.sign({ kind: 5, created_at: now(), tags, content: '' })
    await Promise.all([...connections.values()].map((connection) => connection.publish(deletion, { timeoutMs: 2000 })))
  }

  let followed: Promise<void> | undefined
  try {
    const value = await (signal ? abortable(outcome, signal) : outcome)
    if (options.follow && signal) {
      followed = once(signal, 'abort')
        .then(cancel)
        .finally(() => closing.abort())
    }
    return { ...value, followed }
  } catch (error) {
    if (signal?.aborted) await cancel()
    throw error
  } finally {
    if (!followed) closing.abort()
    clearTimeout(silence)
  }
}
