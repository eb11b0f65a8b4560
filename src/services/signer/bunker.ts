import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { getEventHash } from 'nostr-tools/pure'
import type { Context } from '../../context.js'
import { isHex } from '../../nostr/event.js'
import type { Signer, Urgency } from '../../nostr/signer.js'
import { verifyEvent } from '../../nostr/verify.js'
import { within } from '../../runtime/clock.js'
import type { Component, Health, ReportsHealth } from '../../runtime/component.js'
import { Problem } from '../../runtime/problem.js'
import { abortable, sharedController } from '../../runtime/signals.js'
import { parseJson } from '../../runtime/text.js'
import { storedKey } from './local-key.js'
import { type BunkerAddress, pairedRelays, readBunkerUrl, relaysAmong, savePairing } from './pairing.js'
import { SignerQueue } from './signer-queue.js'
import type { SignerRpc } from './signer-rpc.js'
import type { SignerSlot } from './signer-slot.js'

/** Long enough for a person to approve the bot in their signer. */
const CONNECT_MS = 120_000
const CALL_MS = 15_000
/** For a signer to show that it still knows the bot. */
const KNOWN_MS = 5000
/** nsec.app leaves `switch_relays` unanswered. A later answer is still followed. */
const SWITCH_MS = 1500
/** A signer that has moved needs a moment before it listens there. */
const ARRIVAL_WAITS_MS = [500, 1000, 2000, 4000, 8000]
const CIPHER_METHODS = ['nip44_encrypt', 'nip44_decrypt', 'nip04_encrypt', 'nip04_decrypt']
/** Besides the results of jobs: profile, message, deletion, seal, feedback, relay lists, NIP-66, heartbeat, login, NIP-89. */
const SIGNED_KINDS = [0, 4, 5, 13, 7000, 10_002, 10_050, 10_166, 11_998, 22_242, 30_166, 31_990]

/** Fills the `signer` slot with a NIP-46 remote signer. */
export class Bunker implements Component, ReportsHealth {
  private controller = sharedController()
  private readonly queue = new SignerQueue()

  constructor(
    private readonly slot: SignerSlot,
    private readonly context: Pick<Context, 'config' | 'db' | 'relays' | 'log'>,
    private readonly url: string | undefined,
    private readonly resultKinds: number[] = [],
  ) {}

  async enable(): Promise<void> {
    const { config, db, log } = this.context
    const address = readBunkerUrl(this.url)
    this.controller = sharedController()
    // The signer knows the bot by this key. It is kept, because a bunker's secret can be used only once.
    const keyFile = join(config.data_dir, 'bunker-client.key')
    const mayBeKnown = existsSync(keyFile)
    // Loaded late: NDK takes longer to load than most commands take to run.
    const { SignerRpc } = await import('./signer-rpc.js')
    const rpc = new SignerRpc(this.context, address.pubkey, storedKey(keyFile), this.controller.signal)
    log.info('waiting for the remote signer')
    try {
      const pubkey = await abortable(this.reach(rpc, address, mayBeKnown), db.stopping)
      this.slot.current = this.signerFor(rpc, pubkey)
    } catch (error) {
      this.disable()
      throw error
    }
  }

  disable(): void {
    this.slot.current = undefined
    this.controller.abort(new Problem('unavailable', 'the remote signer was disconnected'))
  }

  health(): Health {
    return this.queue.isAnswering
      ? { status: 'ok' }
      : { status: 'degraded', detail: 'the remote signer does not answer' }
  }

  /** Resolves to the key that the signer signs with. */
  private async reach(rpc: SignerRpc, address: BunkerAddress, mayBeKnown: boolean): Promise<string> {
    const { data_dir } = this.context.config
    const stored = mayBeKnown ? pairedRelays(data_dir, address) : undefined
    if (stored) {
      rpc.moveTo(stored)
      const pubkey = await this.askKey(rpc, KNOWN_MS).catch(() => undefined)
      if (pubkey) return pubkey
    }
    // The signer may be asleep, or may have forgotten the bot and been given a new secret.
    const relays = [...new Set([...(stored ?? []), ...address.relays])]
    if (relays.length !== stored?.length) rpc.moveTo(relays)
    const pubkey = await this.pair(rpc, address, mayBeKnown)
    savePairing(data_dir, address, relays)
    const following = this.followMove(rpc, address, relays).catch((err) => {
      this.context.log.debug({ err }, 'the remote signer named no other relays')
    })
    const isMoving = await within(SWITCH_MS, following)
    for (const waitMs of isMoving ? ARRIVAL_WAITS_MS : []) if (await rpc.call('get_public_key', [], waitMs)) break
    return pubkey
  }

  /** A signer that knows the bot may ignore its spent secret, so a bot that may be known also simply asks. */
  private async pair(rpc: SignerRpc, { pubkey, secret }: BunkerAddress, mayBeKnown: boolean): Promise<string> {
    const kinds = [...SIGNED_KINDS, ...this.resultKinds].map((kind) => `sign_event:${kind}`)
    const permissions = ['get_public_key', ...CIPHER_METHODS, ...kinds].join(',')
    const connect = async (): Promise<string> => {
      const params = [pubkey, secret, permissions, JSON.stringify({ name: 'Relaysonde' })]
      if ((await rpc.call('connect', params, CONNECT_MS)) !== undefined) return this.askKey(rpc, CONNECT_MS)
      throw new Problem(
        'unavailable',
        'the remote signer does not answer; check that it runs, or give a new bunker URL',
      )
    }
    if (!mayBeKnown) return connect()
    const asked = this.askKey(rpc, CONNECT_MS)
    const connected = connect().catch(async (refusal) => {
      const known = await within(KNOWN_MS, asked).catch(() => undefined)
      return known ?? Promise.reject(refusal)
    })
    return Promise.race([connected, asked.catch(() => connected)])
  }

  private async askKey(rpc: SignerRpc, patienceMs: number): Promise<string> {
    const pubkey = await rpc.call('get_public_key', [], patienceMs)
    if (isHex(pubkey)) return pubkey
    throw new Problem('unavailable', 'the remote signer did not tell its key; check that it runs')
  }

  /** Asked only when pairing: a signer moves as it answers, and would leave the bot's other processes behind. */
  private async followMove(rpc: SignerRpc, address: BunkerAddress, present: string[]): Promise<boolean> {
    const relays = relaysAmong([parseJson((await rpc.call('switch_relays', [], CONNECT_MS)) ?? '')].flat())
    if (relays.length === 0 || relays.join() === present.join()) return false
    savePairing(this.context.config.data_dir, address, relays)
    rpc.moveTo(relays)
    return true
  }

  private signerFor(rpc: SignerRpc, pubkey: string): Signer {
    const call = (method: string, params: string[], urgency?: Urgency): Promise<string> =>
      this.queue.run(() => rpc.call(method, params, CALL_MS, urgency?.signal), urgency)
    return {
      pubkey,
      isRemote: true,
      sign: async ({ kind, created_at, tags, content }, urgency) => {
        const unsigned = { pubkey, created_at, kind, tags, content }
        const { sig } = Object(parseJson(await call('sign_event', [JSON.stringify(unsigned)], urgency)))
        const verified = verifyEvent({ ...unsigned, id: getEventHash(unsigned), sig })
        if (verified.ok) return verified.event
        throw new Problem('unavailable', 'the remote signer signed something other than it was given')
      },
      encrypt: (cipher, peer, text) => call(`${cipher}_encrypt`, [peer, text]),
      decrypt: (cipher, peer, text) => call(`${cipher}_decrypt`, [peer, text]),
    }
  }
}
