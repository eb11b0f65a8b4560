import { type NostrEvent, tagValue } from '../../nostr/event.js'
import { localSigner } from '../../nostr/local-signer.js'
import type { Cipher, Signer } from '../../nostr/signer.js'
import {
  WALLET_KINDS,
  type WalletAddress,
  type WalletMessage,
  walletMessageSchema,
} from '../../nostr/wallet-connect.js'
import type { RelayClient } from '../../relay-client/client.js'
import type { Follower } from '../../relay-client/follower.js'
import type { Relay } from '../../relay-client/relay.js'
import { now, pause } from '../../runtime/clock.js'
import { abortable, sharedController, withSignal } from '../../runtime/signals.js'

const TIMEOUT_MS = 15_000
/** LNbits would serve a request hours late, after a restart. This leaves room for clocks that differ. */
const REQUEST_LIFE_SECONDS = 300

/** Requests to a wallet and all that it sends, over every one of its relays, from the first call until `close`. */
export class WalletChannel {
  private readonly client: Signer
  private readonly closing = sharedController()
  private readonly links: { relay: Relay; follower: Follower }[]
  private readonly waiting = new Map<string, (message: WalletMessage) => void>()
  private info?: Promise<NostrEvent | undefined>
  /** Set once the wallet has shown which it wants, whatever its info event says. */
  private cipher?: Cipher

  constructor(
    private readonly address: WalletAddress,
    relays: RelayClient,
    private readonly onNotification: (message: WalletMessage) => void,
  ) {
    const { signal } = this.closing
    this.client = localSigner(address.secret)
    const kinds = [WALLET_KINDS.response, ...WALLET_KINDS.notifications]
    const filters = [{ kinds, authors: [address.pubkey], '#p': [this.client.pubkey] }]
    this.links = address.relays.map((url) => {
      const relay = relays.to({ url, trusted: true }, { signer: this.client, signal, private: true, isExact: true })
      const follower = relay.follower({
        filters,
        take: (events) => Promise.all(events.map((event) => this.hear(event))),
      })
      void follower.run(signal)
      return { relay, follower }
    })
  }

  close(): void {
    this.closing.abort()
    for (const { relay } of this.links) relay.close()
  }

  /** The methods that the wallet says it has. */
  async methods(signal: AbortSignal): Promise<string[]> {
    return (await this.inTime(signal, (limited) => this.readInfo(limited)))?.content.split(/[\s,]+/) ?? []
  }

  /** Throws if no answer comes. A refusal is an answer. */
  call(method: string, params: object, signal: AbortSignal): Promise<WalletMessage> {
    const body = JSON.stringify({ method, params })
    return this.inTime(signal, async (limited) => {
      const info = await this.readInfo(limited)
      const cipher = this.cipher ?? (info && tagValue(info, 'encryption')?.includes('nip44_v2') ? 'nip44' : 'nip04')
      const answer = await this.exchange(body, cipher, limited)
      if (answer.error?.code !== 'UNSUPPORTED_ENCRYPTION') return answer
      this.cipher = cipher === 'nip44' ? 'nip04' : 'nip44'
      return this.exchange(body, this.cipher, limited)
    })
  }

  private inTime<T>(signal: AbortSignal, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return withSignal({ parents: [signal, this.closing.signal], timeoutMs: TIMEOUT_MS }, async (limited) => {
      try {
        return await abortable(work(limited), limited)
      } catch (error) {
        if (signal.aborted || !limited.aborted) throw error
        const trouble = this.links.map(({ follower }) => follower.subscription.trouble)
        throw new Error(trouble.every(Boolean) ? `the wallet's relay: ${trouble[0]}` : 'the wallet does not answer')
      }
    })
  }

  /** Those on which an answer would be heard. Waits until there is one. */
  private async listening(signal: AbortSignal): Promise<Relay[]> {
    for (; ; await pause(20, signal)) {
      signal.throwIfAborted()
      const links = this.links.filter(({ follower }) => follower.subscription.isListening)
      if (links.length > 0) return links.map(({ relay }) => relay)
    }
  }

  private async readInfo(signal: AbortSignal): Promise<NostrEvent | undefined> {
    const relays = await this.listening(signal)
    const filter = { kinds: [WALLET_KINDS.info], authors: [this.address.pubkey] }
    this.info ??= Promise.all(relays.map((relay) => relay.query(filter))).then((found) => {
      const [newest] = found.flatMap((events) => events ?? []).sort((a, b) => b.created_at - a.created_at)
      // LNbits and coinos publish theirs again every minute or two, because it goes missing.
      if (!newest) setTimeout(() => (this.info = undefined), 60_000).unref()
      return newest
    })
    return this.info
  }

  private async exchange(body: string, cipher: Cipher, signal: AbortSignal): Promise<WalletMessage> {
    const { pubkey } = this.address
    const request = await this.client.sign({
      kind: WALLET_KINDS.request,
      created_at: now(),
      tags: [
        ['p', pubkey],
        ['expiration', String(now() + REQUEST_LIFE_SECONDS)],
        ...(cipher === 'nip44' ? [['encryption', 'nip44_v2']] : []),
      ],
      content: await this.client.encrypt(cipher, pubkey, body),
    })
    const relays = await this.listening(signal)
    const answer = new Promise<WalletMessage>((resolve, reject) => {
      this.waiting.set(request.id, resolve)
      Promise.all(relays.map(({ writer }) => writer.publish(request, { patienceMs: TIMEOUT_MS }))).then((verdicts) => {
        if (verdicts.every(({ outcome }) => outcome === 'refused'))
          reject(new Error(`the wallet's relay: ${verdicts[0]?.reason}`))
      }, reject)
    })
    return abortable(answer, signal).finally(() => this.waiting.delete(request.id))
  }

  /** Alby Hub refuses a cipher in the other one, so that is told from the content. */
  private async hear({ kind, pubkey, content, tags }: NostrEvent): Promise<void> {
    const take = kind === WALLET_KINDS.response ? this.waiting.get(tagValue({ tags }, 'e') ?? '') : this.onNotification
    if (!take) return
    let message: WalletMessage
    try {
      const text = await this.client.decrypt(content.includes('?iv=') ? 'nip04' : 'nip44', pubkey, content)
      message = walletMessageSchema.parse(JSON.parse(text))
    } catch {
      message = { error: { code: 'OTHER', message: 'its reply cannot be read' } }
    }
    take(message)
  }
}
