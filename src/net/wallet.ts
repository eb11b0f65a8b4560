import { z } from 'zod'
import { isHex, tagValue } from '../nostr/event.js'
import { localSigner, parseSecretKey } from '../nostr/local-signer.js'
import type { Cipher, Signer } from '../nostr/signer.js'
import { verifyEvent } from '../nostr/verify.js'
import { readInvoice } from '../nostr/zap.js'
import { now } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'
import type { Dialer } from './dialer.js'
import { DialFailure } from './failure.js'
import { RelayConnection } from './relay-connection.js'
import { readStored } from './stored-events.js'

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
  connection: RelayConnection
  cipher: Cipher
}

/** A NIP-47 wallet, used only to receive. Its methods throw when the wallet cannot be asked. */
export class Wallet {
  /** The Lightning address that the connection string names, if any. */
  readonly lud16: string | null
  private readonly pubkey: string
  private readonly relays: string[]
  private readonly client: Signer
  private session?: Promise<Session>
  private serial = 0

  constructor(
    url: string,
    private readonly dialer: Dialer,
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
    // One that never opened has nothing to close, and its caller was told.
    this.session?.then(({ connection }) => connection.close()).catch(() => {})
    this.session = undefined
  }

  private async call(method: string, params: object, signal: AbortSignal): Promise<Response> {
    this.session ??= this.connect(signal)
    const { session } = this
    try {
      return await this.exchange(await session, JSON.stringify({ method, params }), signal)
    } catch (error) {
      if (this.session === session && !signal.aborted) this.close()
      throw error
    }
  }

  private async exchange({ connection, cipher }: Session, body: string, signal: AbortSignal): Promise<Response> {
    const request = await this.client.sign({
      kind: REQUEST_KIND,
      created_at: now(),
      tags: [['p', this.pubkey], ...(cipher === 'nip44' ? [['encryption', 'nip44_v2']] : [])],
      content: await this.client.encrypt(cipher, this.pubkey, body),
    })
    connection.send(['EVENT', request])
    const content = await connection.waitFor(
      (message) => {
        if (message.type !== 'EVENT' || !JSON.stringify(message.event ?? '').includes(request.id)) return undefined
        const reply = verifyEvent(message.event)
        const isAnswer = reply.ok && reply.event.pubkey === this.pubkey && tagValue(reply.event, 'e') === request.id
        return isAnswer ? reply.event.content : undefined
      },
      { timeoutMs: TIMEOUT_MS, signal },
    )
    if (content === undefined) throw new Error('the wallet does not answer')
    return responseSchema.parse(JSON.parse(await this.client.decrypt(cipher, this.pubkey, content)))
  }

  private async connect(signal: AbortSignal): Promise<Session> {
    // Each new session tries the next relay, so that one which is down or deaf is left behind.
    const url = String(this.relays[this.serial++ % this.relays.length])
    const connection = await RelayConnection.open(this.dialer, url, { trusted: true, timeoutMs: TIMEOUT_MS, signal })
    if (connection instanceof DialFailure) throw new Error(`the wallet's relay is unreachable: ${connection.message}`)
    const authors = [this.pubkey]
    const [info] =
      (await readStored(connection, { kinds: [INFO_KIND], authors }, { signer: this.client, signal })) ?? []
    connection.send(['REQ', 'wallet', { kinds: [RESPONSE_KIND], authors, '#p': [this.client.pubkey] }])
    return { connection, cipher: info && tagValue(info, 'encryption')?.includes('nip44_v2') ? 'nip44' : 'nip04' }
  }
}
