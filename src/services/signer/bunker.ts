import { join } from 'node:path'
import type { NDKNip46Signer, NDKUser } from '@nostr-dev-kit/ndk'
import { getEventHash } from 'nostr-tools/pure'
import { isHex } from '../../nostr/event.js'
import { localSigner } from '../../nostr/local-signer.js'
import type { Signer } from '../../nostr/signer.js'
import { verifyEvent } from '../../nostr/verify.js'
import type { Relay } from '../../relay-client/relay.js'
import { within } from '../../runtime/clock.js'
import type { Component, Health, ReportsHealth } from '../../runtime/component.js'
import { messageOf, Problem } from '../../runtime/problem.js'
import { abortable, sharedController } from '../../runtime/signals.js'
import { plainText } from '../../runtime/text.js'
import type { Context } from '../context.js'
import { storedKey } from './local-key.js'
import type { SignerSlot } from './signer-slot.js'

/** Long enough for a person to approve the bot in their signer. */
const CONNECT_MS = 120_000
const CALL_MS = 15_000

/** Fills the `signer` slot with a NIP-46 remote signer. */
export class Bunker implements Component, ReportsHealth {
  private controller = sharedController()
  private isAnswering = true

  constructor(
    private readonly slot: SignerSlot,
    private readonly context: Pick<Context, 'config' | 'db' | 'relays' | 'log'>,
    private readonly url: string | undefined,
  ) {}

  async enable(): Promise<void> {
    const { config, db, relays: client, log } = this.context
    const parsed = this.url && URL.canParse(this.url) ? new URL(this.url) : undefined
    const relays = parsed?.searchParams.getAll('relay').filter((relay) => /^wss?:/.test(relay) && URL.canParse(relay))
    if (parsed?.protocol !== 'bunker:' || !isHex(parsed.hostname) || !relays?.length) {
      throw new Problem('invalid', 'NOSTR_BUNKER_URL: write bunker://PUBKEY?relay=wss://relay.example.com&secret=...')
    }
    this.controller = sharedController()
    const { signal } = this.controller
    // The signer knows the bot by this key. It is kept, because a bunker's secret can be used only once.
    const key = storedKey(join(config.data_dir, 'bunker-client.key'))
    // Loaded late: NDK takes longer to load than most commands take to run.
    const { NDKNip46Signer, NDKPrivateKeySigner } = await import('@nostr-dev-kit/ndk')
    const { createNdk } = await import('../../relay-client/ndk.js')
    const open = (url: string): Relay =>
      client.to({ url, trusted: true }, { signer: localSigner(key), signal, private: true })
    const ndk = createNdk(relays, open, signal)
    const remote = new NDKNip46Signer(ndk, this.url, new NDKPrivateKeySigner(key), relays)
    // NDK does not await its own sending, so a relay that is away would end the process. The call times out instead.
    const send = remote.rpc.sendRequest.bind(remote.rpc)
    remote.rpc.sendRequest = (...request) => {
      const sent = send(...request)
      sent.catch((err) => log.debug({ err }, 'a request did not reach the remote signer'))
      return sent
    }
    remote.on('authUrl', (url: string) => log.warn(`approve the bot at ${plainText(String(url))}`))
    log.info('waiting for the remote signer')
    const { pubkey } = await abortable(this.call(remote.blockUntilReady(), CONNECT_MS), db.stopping)
    this.slot.current = this.signerFor(remote, pubkey, (peer) => ndk.getUser({ pubkey: peer }))
  }

  disable(): void {
    this.slot.current = undefined
    this.controller.abort(new Problem('unavailable', 'the remote signer was disconnected'))
  }

  health(): Health {
    return this.isAnswering ? { status: 'ok' } : { status: 'degraded', detail: 'the remote signer does not answer' }
  }

  private signerFor(remote: NDKNip46Signer, pubkey: string, user: (pubkey: string) => NDKUser): Signer {
    return {
      pubkey,
      isRemote: true,
      sign: async ({ kind, created_at, tags, content }) => {
        const unsigned = { pubkey, created_at, kind, tags, content }
        const sig = await this.call(remote.sign(unsigned))
        const verified = verifyEvent({ ...unsigned, id: getEventHash(unsigned), sig })
        if (verified.ok) return verified.event
        throw new Problem('unavailable', 'the remote signer signed something other than it was given')
      },
      encrypt: (cipher, peer, text) => this.call(remote.encrypt(user(peer), text, cipher)),
      decrypt: (cipher, peer, text) => this.call(remote.decrypt(user(peer), text, cipher)),
    }
  }

  /** `unavailable` means that no answer came; a refusal is `restricted`. */
  private async call<T>(request: Promise<T>, patienceMs = CALL_MS): Promise<T> {
    const answer = await within(patienceMs, abortable(request, this.controller.signal)).catch((error) => {
      throw error instanceof Problem
        ? error
        : new Problem('restricted', `the remote signer refused: ${plainText(messageOf(error))}`)
    })
    this.isAnswering = answer !== undefined
    if (answer === undefined) throw new Problem('unavailable', 'the remote signer does not answer; check that it runs')
    return answer
  }
}
