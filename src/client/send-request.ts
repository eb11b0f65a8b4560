import { matchFilter } from 'nostr-tools/filter'
import type { NostrEvent } from '../nostr/event.js'
import { now, within } from '../runtime/clock.js'
import { messageOf, Problem } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'
import type { CustomerSigner } from './customer-signer.js'
import { ReplyFeed } from './reply-feed.js'
import type { Connect } from './web-socket.js'

const CANCEL_MS = 2000
/** A signer may put the cancellation to its user, or be away. */
const SIGN_MS = 15_000

/** What differs between a browser and Node. */
export interface Platform {
  connect: Connect
  /** The event, if its shape, id and signature are right. */
  verified(value: unknown): NostrEvent | undefined
}

interface Sending {
  relays: string[]
  signer: CustomerSigner
  request: NostrEvent
  /** Of the replies. */
  kinds: number[]
  provider?: string
  patienceMs?: number
  follow?: boolean
  /** It was sent before, so neither a refusal of it as old nor a long silence says that it was not taken. */
  resume?: NostrEvent
  signal?: AbortSignal
  onIgnored?(): void
}

/** Settles as `work` does, unless the caller's signal aborts first. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => {
      const why = signal?.reason?.name === 'TimeoutError' ? 'no answer came in time' : 'the job was cancelled'
      reject(new Problem('unavailable', why, { cause: signal?.reason }))
    }
    if (signal?.aborted) abort()
    signal?.addEventListener('abort', abort)
    work.then(resolve, reject).finally(() => signal?.removeEventListener('abort', abort))
  })
}

/** Without its login or query, which may be a token. */
const shown = (url: string): string => url.replace(/\/\/[^/]*@/, '//').replace(/[?#].*/, '')

/**
 * Publishes a request and passes each verified reply to `read`, once and in order, until that gives a value or throws.
 * It reconnects, so a long job outlives a restart of the relay or the bot. When `read` knows that more is due, it calls
 * `expectMore` with the error to give if nothing comes.
 */
export async function sendRequest<T extends object>(
  { connect, verified }: Platform,
  options: Sending,
  read: (event: NostrEvent, expectMore: (otherwise: Problem) => void) => Promise<T | undefined>,
): Promise<T & { followed?: Promise<void> }> {
  const { relays, signer, request, kinds, provider, patienceMs = 30_000, signal } = options
  const filter = { kinds, '#e': [request.id], ...(provider ? { authors: [provider] } : {}) }
  const seen = new Set<string>()
  let feeds: ReplyFeed[] = []
  let silence: ReturnType<typeof setTimeout> | undefined

  const outcome = new Promise<T>((resolve, reject) => {
    const giveUp = (): void => {
      if (options.resume) return
      const causes = feeds.flatMap(({ url, fault }) =>
        fault === undefined ? [] : `${shown(url)}: ${plainText(fault)}`,
      )
      reject(new Problem('unavailable', causes.join('; ') || `no provider answered within ${patienceMs / 1000} s`))
    }
    const onFault = (): void => {
      if (seen.size === 0 && feeds.every((feed) => feed.fault !== undefined && !feed.hasTakenRequest)) giveUp()
    }
    const expectMore = (otherwise: Problem): void => {
      clearTimeout(silence)
      silence = setTimeout(reject, patienceMs, otherwise)
    }
    const take = async (value: unknown): Promise<void> => {
      if (seen.has(String((value as { id?: unknown } | null)?.id))) return
      const event = verified(value)
      if (!event || !matchFilter(filter, event)) return options.onIgnored?.()
      seen.add(event.id)
      clearTimeout(silence)
      const answer = await read(event, expectMore)
      if (answer !== undefined) resolve(answer)
    }
    let reading = Promise.resolve()
    const onEvent = (value: unknown): void => {
      reading = reading.then(() => take(value)).catch(reject)
    }
    silence = setTimeout(giveUp, Math.min(patienceMs, 2 ** 31 - 1))
    feeds = relays.map((url) => new ReplyFeed(url, { connect, signer, request, filter, onEvent, onFault }))
  })

  const close = (): void => {
    for (const feed of feeds) feed.close()
  }
  const cancel = async (): Promise<void> => {
    const tags = [
      ['e', request.id],
      ['k', String(request.kind)],
    ]
    const deletion = await within(SIGN_MS, signer.sign({ kind: 5, created_at: now(), tags, content: '' }))
    if (!deletion) throw new Problem('restricted', 'the signer did not sign its cancellation in time')
    await Promise.all(feeds.map((feed) => feed.publish(deletion, CANCEL_MS)))
  }

  try {
    const value = await unlessAborted(outcome, signal)
    if (!options.follow || !signal) {
      close()
      return value
    }
    const followed = unlessAborted(new Promise<void>(() => {}), signal)
      .catch(cancel)
      .finally(close)
    // A caller need not wait for it.
    followed.catch(() => {})
    return { ...value, followed }
  } catch (error) {
    const notCancelled = signal?.aborted ? await cancel().catch(messageOf) : undefined
    close()
    throw notCancelled ? new Problem('unavailable', `the job goes on, since ${notCancelled}`) : error
  } finally {
    clearTimeout(silence)
  }
}
