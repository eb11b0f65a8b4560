import { randomUUID } from 'node:crypto'
import NDK, { NDKEvent, NDKNostrRpc, NDKPrivateKeySigner, type NDKRpcResponse } from '@nostr-dev-kit/ndk'
import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import { localSigner } from '../../nostr/local-signer.js'
import type { Relay } from '../../relay-client/relay.js'
import { now, within } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { abortable, sharedController, withSignal } from '../../runtime/signals.js'
import { plainText } from '../../runtime/text.js'

const RPC_KIND = 24_133
const RELAY_PATIENCE_MS = 10_000

interface Request {
  event: NostrEvent
  hear(response: NDKRpcResponse): void
}

/**
 * NIP-46 requests to one signer, on whichever relays it is at. NDK writes and reads them, and knows which encryption the
 * signer speaks. The relay client carries them, and NDK is given no relay. NDK's own signer class is not used: it pairs
 * anew at each start, takes answers from anyone, and draws ids so short that a signer sees one twice.
 */
export class SignerRpc {
  // Either option would have it dial public relays that the operator never named.
  private readonly ndk = new NDK({ enableOutboxModel: false, autoConnectUserRelays: false })
  private readonly client: NDKPrivateKeySigner
  private readonly rpc: NDKNostrRpc
  private readonly waiting = new Map<string, Request>()
  /** The relays on which an answer would be heard. */
  private listening = new Set<Relay>()
  private leaving?: AbortController

  constructor(
    private readonly context: Pick<Context, 'relays' | 'log'>,
    private readonly signerKey: string,
    private readonly clientKey: Uint8Array,
    private readonly closed: AbortSignal,
  ) {
    this.client = new NDKPrivateKeySigner(clientKey)
    this.rpc = new NDKNostrRpc(this.ndk, this.client, this.ndk.debug)
    closed.addEventListener('abort', () => this.leaving?.abort())
  }

  /** Each relay gets the open requests as soon as it has confirmed the subscription, so none waits for one that is down. */
  moveTo(urls: string[]): void {
    this.closed.throwIfAborted()
    this.leaving?.abort()
    this.leaving = sharedController()
    const listening = new Set<Relay>()
    this.listening = listening
    const { signal } = this.leaving
    const options = { signer: localSigner(this.clientKey), signal, private: true, isExact: true }
    for (const url of urls) {
      const relay = this.context.relays.to({ url, trusted: true }, options)
      const follower = relay.follower({
        filters: [{ kinds: [RPC_KIND], authors: [this.signerKey], '#p': [this.client.pubkey] }],
        take: (events) => Promise.all(events.map((event) => this.hear(event))),
        onChange: () => {
          if (!follower.subscription.isListening || listening.has(relay)) return
          listening.add(relay)
          for (const { event } of this.waiting.values()) void this.send(relay, event)
        },
      })
      void follower.run(signal)
    }
  }

  /** The result, or undefined if none came in time. A refusal is thrown as `restricted`. */
  async call(method: string, params: string[], patienceMs: number, signal?: AbortSignal): Promise<string | undefined> {
    const id = randomUUID()
    const event = await this.requestEvent({ id, method, params })
    const answer = new Promise<NDKRpcResponse>((resolve) => {
      const hear = (response: NDKRpcResponse): void => {
        // After an `auth_url`, the real answer follows once a person has been there.
        if (response.result !== 'auth_url') resolve(response)
        else this.context.log.warn(`approve the bot's ${method} at ${plainText(String(response.error))}`)
      }
      this.waiting.set(id, { event, hear })
    })
    for (const relay of this.listening) void this.send(relay, event)
    const wait = (stop: AbortSignal): Promise<NDKRpcResponse | undefined> => within(patienceMs, abortable(answer, stop))
    const response = await withSignal({ parents: [this.closed, signal] }, wait).finally(() => this.waiting.delete(id))
    if (!response) return undefined
    if (response.error)
      throw new Problem('restricted', `the remote signer refused: ${plainText(String(response.error))}`)
    return typeof response.result === 'string' ? response.result : JSON.stringify(response.result ?? null)
  }

  private async requestEvent(request: { id: string; method: string; params: string[] }): Promise<NostrEvent> {
    const signer = this.ndk.getUser({ pubkey: this.signerKey })
    // Old signers answer in NIP-04, and are then asked in it.
    const content = await this.client.encrypt(signer, JSON.stringify(request), this.rpc.encryptionType)
    const event = new NDKEvent(this.ndk, { kind: RPC_KIND, created_at: now(), tags: [['p', this.signerKey]], content })
    await event.sign(this.client, { skipContentTagging: true })
    return event.rawEvent()
  }

  /** The event is verified, and the signer's. */
  private async hear(event: NostrEvent): Promise<void> {
    // The error could quote what was decrypted.
    const message = await this.rpc.parseEvent(new NDKEvent(this.ndk, event)).catch(() => undefined)
    if (!message) this.context.log.warn('the remote signer sent something that cannot be read')
    else if (!('method' in message)) this.waiting.get(message.id)?.hear(message)
  }

  /** The signer's answer is what counts, not its relays'. */
  private async send(relay: Relay, event: NostrEvent): Promise<void> {
    const { outcome, reason } = await relay.writer.publish(event, { patienceMs: RELAY_PATIENCE_MS })
    if (outcome === 'refused' || outcome === 'unsent') {
      this.context.log.debug({ reason }, 'a request did not reach a relay of the remote signer')
    }
  }
}
