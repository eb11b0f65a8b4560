import type { Filter } from 'nostr-tools/filter'
import { makeAuthEvent } from 'nostr-tools/nip42'
import type { NostrEvent } from '../nostr/event.js'
import { type RelayMessage, refusalPrefix } from '../nostr/relay-message.js'
import { backoff, pause, within } from '../runtime/clock.js'
import { messageOf } from '../runtime/problem.js'
import type { CustomerSigner } from './customer-signer.js'
import type { Connect, Socket } from './web-socket.js'

const OK_MS = 10_000
const MAX_RETRY_MS = 15_000
const TOLERATED_REFUSALS = 3

export interface FeedOptions {
  connect: Connect
  signer: CustomerSigner
  request: NostrEvent
  filter: Filter
  /** As it came: nothing about it has been checked. */
  onEvent(event: unknown): void
  onFault(): void
}

/** Hands a request to one relay and listens there for its replies, through reconnections and logins. */
export class ReplyFeed {
  /** Why the relay is of no use just now. */
  fault?: string
  hasTakenRequest = false
  private readonly closing = new AbortController()
  private readonly awaitingOk = new Map<string, (refusal?: string) => void>()
  private socket?: Socket
  private answeredChallenge?: string
  private isLoginWanted = false
  private refusals = 0

  constructor(
    readonly url: string,
    private readonly options: FeedOptions,
  ) {
    void this.stayConnected()
  }

  /** Resolves to the relay's reason if it refuses. One that says nothing may still have taken it. */
  async publish(event: NostrEvent, timeoutMs = OK_MS, verb = 'EVENT'): Promise<string | undefined> {
    if (!this.socket) return 'it is not connected'
    this.socket.send([verb, event])
    return within(timeoutMs, new Promise<string | undefined>((resolve) => this.awaitingOk.set(event.id, resolve)))
  }

  close(): void {
    this.closing.abort()
    this.socket?.close()
  }

  private async stayConnected(): Promise<void> {
    const { signal } = this.closing
    for (let failures = 0; !signal.aborted; await pause(backoff(failures++, 250, MAX_RETRY_MS), signal)) {
      const socket = await this.options.connect(this.url, signal)
      if (socket instanceof Error) {
        this.fail(socket.message)
        continue
      }
      if (signal.aborted) return socket.close()
      const openedAt = Date.now()
      this.socket = socket
      socket.onMessage = (message) => this.receive(message)
      this.begin()
      const reason = await socket.closed
      this.socket = this.answeredChallenge = undefined
      this.isLoginWanted = false
      for (const stopWaiting of this.awaitingOk.values()) stopWaiting(reason)
      this.fail(reason)
      if (Date.now() - openedAt > MAX_RETRY_MS) failures = 0
    }
  }

  private begin(): void {
    this.fault = undefined
    this.subscribe()
    this.socket?.send(['EVENT', this.options.request])
  }

  private subscribe(): void {
    this.socket?.send(['REQ', 'replies', this.options.filter])
  }

  private fail(reason: string): void {
    this.fault = reason
    this.options.onFault()
  }

  private receive(message: RelayMessage): void {
    if (message.type === 'EVENT') this.options.onEvent(message.event)
    else if (message.type === 'CLOSED' && message.subscription === 'replies') void this.subscribeAgain(message.reason)
    else if (message.type === 'AUTH') void this.logIn()
    else if (message.type === 'OK') {
      const isTaken = message.accepted || refusalPrefix(message.reason) === 'duplicate'
      this.awaitingOk.get(message.id)?.(isTaken ? undefined : message.reason)
      if (message.id !== this.options.request.id) return
      if (isTaken) this.hasTakenRequest = true
      else if (refusalPrefix(message.reason) === 'auth-required') this.wantLogin(message.reason)
      else this.fail(message.reason)
    }
  }

  private async subscribeAgain(reason: string): Promise<void> {
    const { socket } = this
    if (refusalPrefix(reason) === 'auth-required') return this.wantLogin(reason)
    if (this.refusals >= TOLERATED_REFUSALS) this.fail(`it refuses our subscription (${reason})`)
    await pause(backoff(this.refusals++, 250, 60_000), this.closing.signal)
    if (this.socket === socket) this.subscribe()
  }

  /** Only a refusal leads to a login, which may put a question to the signer's user. */
  private wantLogin(reason: string): void {
    // What is said if the login leads nowhere.
    this.fault = reason
    this.isLoginWanted = true
    void this.logIn()
  }

  private async logIn(): Promise<void> {
    const challenge = this.socket?.challenge
    if (!this.isLoginWanted || challenge === undefined || challenge === this.answeredChallenge) return
    this.answeredChallenge = challenge
    const refusal = await this.options.signer
      .sign(makeAuthEvent(this.url, challenge))
      .then((login) => this.publish(login, OK_MS, 'AUTH'), messageOf)
    if (refusal === undefined) this.begin()
    else this.fail(`it wants a login, which failed: ${refusal}`)
  }
}
