// The page's own talk with a person's relays. It goes from the browser, where they can log in, and not through the bot.
import { type Filter, matchFilter } from 'nostr-tools/filter'
import { makeAuthEvent } from 'nostr-tools/nip42'
import { verifyEvent } from 'nostr-tools/pure'
import type { UserSigner } from '../../../src/client/customer-signer.js'
import { type Socket, webSocketsOf } from '../../../src/client/web-socket.js'
import { type NostrEvent, shapeEvent } from '../../../src/nostr/event.js'
import type { RelayMessage } from '../../../src/nostr/relay-message.js'
import { readRefusal } from '../../../src/relay-client/refusal.js'
import { pause, within } from '../../../src/runtime/clock.js'
import { messageOf } from '../../../src/runtime/problem.js'

const ANSWER_MS = 10_000
/** Some relays say OK before they have stored the event. */
const SETTLE_MS = 1000
const PAGE = 500
const MAX_PAGES = 200

/** A method that the relay refuses, or does not answer, rejects with words for the reader. */
export class OwnRelay {
  private serial = 0
  private hasLoggedIn = false

  constructor(
    private readonly url: string,
    private readonly socket: Socket,
    private readonly signer: UserSigner,
  ) {}

  async query(filter: Filter): Promise<NostrEvent[]> {
    const id = `page-${this.serial++}`
    const events: NostrEvent[] = []
    await this.send(['REQ', id, filter], (message) => {
      if (!('subscription' in message) || message.subscription !== id) return undefined
      const event = message.type === 'EVENT' && shapeEvent(message.event)
      if (event && typeof event !== 'string' && matchFilter(filter, event) && verifyEvent(event)) events.push(event)
      return message.type === 'EOSE' || (message.type === 'CLOSED' ? message.reason || true : undefined)
    })
    this.socket.send(['CLOSE', id])
    return events
  }

  /** Page by page, from new to old, into `found`. */
  async readAll(filter: Filter, found: Map<string, NostrEvent>): Promise<void> {
    const seen = new Set<string>()
    for (let pages = 0, until: number | undefined; pages < MAX_PAGES; pages++) {
      const events = await this.query({ ...filter, limit: PAGE, ...(until === undefined ? {} : { until }) })
      if (events.length === 0) return
      const oldest = Math.min(...events.map(({ created_at }) => created_at))
      // A page that ends within a second is followed by that second again.
      until = events.some(({ id }) => !seen.has(id)) ? oldest : oldest - 1
      for (const event of events) found.set(event.id, event) && seen.add(event.id)
      if (until < 1) return
    }
    throw new Error(`it has more than ${MAX_PAGES} pages`)
  }

  /** Resolves only once the relay has given the event back. */
  async publish(event: NostrEvent): Promise<void> {
    await this.submit('EVENT', event)
    for (const waitMs of [0, SETTLE_MS]) {
      await pause(waitMs)
      const held = await this.query({ ids: [event.id] }).catch(() => [])
      if (held.length > 0) return
    }
    throw new Error('it said OK, but does not give the list back')
  }

  /** Some relays hide messages from a stranger without a word, so a challenge is answered unasked. */
  async logInIfOffered(): Promise<void> {
    const { challenge } = this.socket
    if (challenge === undefined || this.hasLoggedIn) return
    this.hasLoggedIn = true
    await this.submit('AUTH', await this.signer.signEvent(makeAuthEvent(this.url, challenge)))
  }

  private submit(verb: 'EVENT' | 'AUTH', event: NostrEvent): Promise<void> {
    return this.send([verb, event], (message) =>
      message.type === 'OK' && message.id === event.id ? message.accepted || message.reason || 'it refused' : undefined,
    )
  }

  /** `read` gives true for success, a refusal's words, or nothing for a message that is no answer. */
  private async send(request: unknown[], read: (message: RelayMessage) => true | string | undefined): Promise<void> {
    const { socket } = this
    const answered = new Promise<true | string>((resolve) => {
      socket.onMessage = (message) => {
        const answer = read(message)
        if (answer) resolve(answer)
      }
    })
    socket.send(request)
    const isLarge = JSON.stringify(request).length > 60_000
    const closed = socket.closed.then((reason) =>
      isLarge ? `it hung up, so the list is probably too large for it` : reason,
    )
    const answer = (await within(ANSWER_MS, Promise.race([answered, closed]))) ?? 'it did not answer in time'
    if (answer === true) return
    if (this.hasLoggedIn || !readRefusal(answer).wantsLogin) throw new Error(answer)
    // The challenge may follow the refusal.
    if (socket.challenge === undefined) await pause(SETTLE_MS)
    if (socket.challenge === undefined) throw new Error(answer)
    await this.logInIfOffered()
    return this.send(request, read)
  }
}

/** Does `work` on each relay, side by side. Resolves to why it failed, by URL, for those where it did. */
export async function onEach(
  urls: string[],
  signer: UserSigner,
  work: (relay: OwnRelay) => Promise<unknown>,
): Promise<Map<string, string>> {
  const faults = new Map<string, string>()
  const visit = async (url: string): Promise<void> => {
    const socket = await webSocketsOf(WebSocket)(url, AbortSignal.timeout(ANSWER_MS))
    if (socket instanceof Error) return void faults.set(url, 'it cannot be reached')
    await work(new OwnRelay(url, socket, signer)).catch((error) => faults.set(url, messageOf(error)))
    socket.close()
  }
  await Promise.all(urls.map(visit))
  return faults
}
