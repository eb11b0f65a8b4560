import { z } from 'zod'
import { isHex, tagValue } from '../../nostr/event.js'
import { localSigner, parseSecretKey } from '../../nostr/local-signer.js'
import type { Cipher, Signer } from '../../nostr/signer.js'
import { readInvoice } from '../../nostr/zap.js'
import type { RelayClient } from '../../relay-client/client.js'
import type { Relay } from '../../relay-client/relay.js'
import { now, within } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { abortable, sharedController } from '../../runtime/signals.js'
import { plainText } from '../../runtime/text.js'

const [INFO_KIND, REQUEST_KIND, RESPONSE_KIND] = [13_194, 23_194, 23_195]
const TIMEOUT_MS = 15_000

const responseSchema = z.object({
  error: z.object({ code: z.string(), message: z.string().nullish() }).nullish(),
  result: z
    .object({ invoice: z.string().nullish(), state: z.string().nullish(), settled_at: z.number().nullish() })
    .nullish(),
})
type Response = z.infer<typeof responseSchema>

interface Session {
  relay: Relay
  cipher: Cipher
}

/** A NIP-47 wallet, used only to receive. Its methods throw when the wallet cannot be asked. */
export class Wallet {
  /** The Lightning address that the connection string names, if any. */
  readonly lud16: string | null
  private readonly pubkey: string
  private readonly relays: string[]
  private readonly client: Signer
  private session?: { ready: Promise<Session>; ending: AbortController }
  /** By the id of the request. */
  private readonly waiting = new Map<string, (content: string) => void>()
  private serial = 0

  constructor(
    url: string,
    private readonly relayClient: RelayClient,
  ) {
    const [, pubkey, query] = /^nostr\+?walletconnect:(?:\/\/)?(\w+)\/?\?(.*)$/.exec(url) ?? []
    const params = new URLSearchParams(query)
    const key = parseSecretKey(params.get('secret') ?? '')
    this.relays = params.getAll('relay').filter((relay) => /^wss?:/.test(relay) && URL.canParse(relay))
    if (!isHex(pubkey) || !key || this.relays.length === 0) {
      throw new Problem(
        'invalid',
        'NWC_URL: write nostr+walletconnect://PUBKEY?relay=wss://relay.example.com&secret=HEX',
      )
    }
    this.pubkey = pubkey
    this.client = localSigner(key)
    this.lud16 = params.get('lud16')
  }

  async makeInvoice(
    request: { millisats: number; description: string; expiry: number },
    signal: AbortSignal,
  ): Promise<{ bolt11: string; paymentHash: string }> {
    const { millisats, description, expiry } = request
    const { error, result } = await this.call('make_invoice', { amount: millisats, description, expiry }, signal)
    const invoice = readInvoice(result?.invoice ?? '')
    if (result?.invoice && invoice && invoice.millisats >= millisats) {
      return { bolt11: result.invoice, paymentHash: invoice.paymentHash }
    }
    throw new Error(
      `the wallet made no invoice for the amount: ${plainText(error?.message ?? error?.code ?? 'bad reply')}`,
    )
  }

  async isSettled(paymentHash: string, signal: AbortSignal): Promise<boolean> {
    const { error, result } = await this.call('lookup_invoice', { payment_hash: paymentHash }, signal)
    if (error?.code === 'NOT_FOUND') return false
    if (!result) throw new Error(`the wallet did not look the invoice up: ${plainText(error?.code ?? 'bad reply')}`)
    // A preimage proves nothing: some wallets show it before payment.
    return result.state ? result.state === 'settled' : Boolean(result.settled_at)
  }

  close(): void {
    this.session?.ending.abort()
    this.session = undefined
  }

  private async call(method: string, params: object, signal: AbortSignal): Promise<Response> {
    const ending = sharedController()
    this.session ??= { ready: this.connect(ending.signal), ending }
    const { session } = this
    try {
      return await abortable(
        session.ready.then((ready) => this.ask(ready, JSON.stringify({ method, params }))),
        signal,
      )
    } catch (error) {
      if (this.session === session && !signal.aborted) this.close()
      throw error
    }
  }

  private async ask({ relay, cipher }: Session, body: string): Promise<Response> {
    const request = await this.client.sign({
      kind: REQUEST_KIND,
      created_at: now(),
      tags: [['p', this.pubkey], ...(cipher === 'nip44' ? [['encryption', 'nip44_v2']] : [])],
      content: await this.client.encrypt(cipher, this.pubkey, body),
    })
    const answer = new Promise<string>((resolve, reject) => {
      this.waiting.set(request.id, resolve)
      void relay.writer.publish(request, { patienceMs: TIMEOUT_MS }).then(({ outcome, reason }) => {
        if (outcome === 'refused' || outcome === 'unsent')
          reject(new Error(`the wallet's relay did not take the request: ${reason}`))
      })
    })
    const content = await within(TIMEOUT_MS, answer).finally(() => this.waiting.delete(request.id))
    if (content === undefined) throw new Error('the wallet does not answer')
    return responseSchema.parse(JSON.parse(await this.client.decrypt(cipher, this.pubkey, content)))
  }

  private async connect(signal: AbortSignal): Promise<Session> {
    // Each new session tries the next relay, so that one which is down or deaf is left behind.
    const url = String(this.relays[this.serial++ % this.relays.length])
    const relay = this.relayClient.to(
      { url, trusted: true },
      { signer: this.client, signal, private: true, isExact: true },
    )
    const authors = [this.pubkey]
    await new Promise<void>((resolve, reject) => {
      const follower = relay.follower({
        filters: [{ kinds: [RESPONSE_KIND], authors, '#p': [this.client.pubkey] }],
        take: (events) => events.map((event) => this.waiting.get(tagValue(event, 'e') ?? '')?.(event.content)),
        onChange: () => {
          const { isListening, trouble } = follower.subscription
          if (isListening) resolve()
          else if (trouble) reject(new Error(`the wallet's relay is unreachable: ${trouble}`))
        },
      })
      void follower.run(signal).then(() => reject(new Error('the wallet was closed')))
    })
    const [info] = (await relay.query({ kinds: [INFO_KIND], authors })) ?? []
    return { relay, cipher: info && tagValue(info, 'encryption')?.includes('nip44_v2') ? 'nip44' : 'nip04' }
  }
}
