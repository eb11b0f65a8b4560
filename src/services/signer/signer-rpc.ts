import { randomUUID } from 'node:crypto'
import { NDKEvent, NDKNostrRpc, NDKPrivateKeySigner, type NDKRelay, type NDKRpcResponse } from '@nostr-dev-kit/ndk'
import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import { localSigner } from '../../nostr/local-signer.js'
import type { Cipher, Signer } from '../../nostr/signer.js'
import { createNdk } from '../../relay-client/ndk.js'
import { now, within } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { abortable, sharedController, withSignal } from '../../runtime/signals.js'
import { plainText } from '../../runtime/text.js'

const RPC_KIND = 24_133

interface Request {
  event: NostrEvent
  hear(response: NDKRpcResponse): void
}

/**
 * NIP-46 requests to one signer, on whichever relays it is at. They are made here and not by NDK's own signer class,
 * which pairs anew at each start, takes answers from anyone, and draws ids so short that a signer sees one twice.
 */
export class SignerRpc {
  private readonly client: Signer
  private readonly waiting = new Map<string, Request>()
  /** The relays on which an answer would be heard. */
  private listening: NDKRelay[] = []
  private leaving?: AbortController
  private cipher: Cipher = 'nip44'

  constructor(
    private readonly context: Pick<Context, 'relays' | 'log'>,
    private readonly signerKey: string,
    private readonly clientKey: Uint8Array,
    private readonly closed: AbortSignal,
  ) {
    this.client = localSigner(clientKey)
    closed.addEventListener('abort', () => this.leaving?.abort())
  }

  /** Each relay gets the open requests as soon as it has confirmed the subscription, so none waits for one that is down. */
  moveTo(urls: string[]): void {
    this.closed.throwIfAborted()
    this.leaving?.abort()
    this.leaving = sharedController()
    this.listening = []
    const { signal } = this.leaving
    const options = { signer: this.client, signal, private: true, isExact: true }
    const ndk = createNdk(urls, (url) => this.context.relays.to({ url, trusted: true }, options), signal)
    for (const url of urls) {
      const rpc = new NDKNostrRpc(ndk, new NDKPrivateKeySigner(this.clientKey), ndk.debug, [url])
      rpc.on('response', (response: NDKRpcResponse) => {
        // Old signers answer in NIP-04, and should then be asked in it.
        this.cipher = rpc.encryptionType
        this.waiting.get(response.id)?.hear(response)
      })
      const filter = { kinds: [RPC_KIND], authors: [this.signerKey], '#p': [this.client.pubkey] }
      void rpc.subscribe(filter).then(({ pool }) => {
        if (signal.aborted) return
        for (const relay of pool.relays.values()) {
          this.listening.push(relay)
          for (const { event } of this.waiting.values()) this.publish(relay, event)
        }
      })
    }
  }

  /** The result, or undefined if none came in time. A refusal is thrown as `restricted`. */
  async call(method: string, params: string[], patienceMs: number, signal?: AbortSignal): Promise<string | undefined> {
    const id = randomUUID()
    const content = await this.client.encrypt(this.cipher, this.signerKey, JSON.stringify({ id, method, params }))
    const event = await this.client.sign({ kind: RPC_KIND, created_at: now(), tags: [['p', this.signerKey]], content })
    const answer = new Promise<NDKRpcResponse>((resolve) => {
      const hear = (response: NDKRpcResponse): void => {
        // After an `auth_url`, the real answer follows once a person has been there.
        if (response.result !== 'auth_url') resolve(response)
        else this.context.log.warn(`approve the bot's ${method} at ${plainText(String(response.error))}`)
      }
      this.waiting.set(id, { event, hear })
    })
    for (const relay of this.listening) this.publish(relay, event)
    const wait = (stop: AbortSignal): Promise<NDKRpcResponse | undefined> => within(patienceMs, abortable(answer, stop))
    const response = await withSignal({ parents: [this.closed, signal] }, wait).finally(() => this.waiting.delete(id))
    if (!response) return undefined
    if (response.error)
      throw new Problem('restricted', `the remote signer refused: ${plainText(String(response.error))}`)
    return typeof response.result === 'string' ? response.result : JSON.stringify(response.result ?? null)
  }

  /** The signer's answer is what counts, not its relays'. */
  private publish(relay: NDKRelay, event: NostrEvent): void {
    relay.publish(new NDKEvent(undefined, event)).catch((err) => {
      this.context.log.debug({ err }, 'a request did not reach a relay of the remote signer')
    })
  }
}
