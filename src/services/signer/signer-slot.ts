import type { EventTemplate, NostrEvent } from 'nostr-tools/core'
import type { Cipher, Signer, Urgency } from '../../nostr/signer.js'
import { Problem } from '../../runtime/problem.js'

/** What services hold. It passes each call to the signer that the component in the `signer` slot put here. */
export class SignerSlot implements Signer {
  current?: Signer

  get pubkey(): string {
    return this.signer.pubkey
  }

  get isRemote(): boolean | undefined {
    return this.signer.isRemote
  }

  async sign(template: EventTemplate, urgency?: Urgency): Promise<NostrEvent> {
    return this.signer.sign(template, urgency)
  }

  async encrypt(cipher: Cipher, peer: string, text: string): Promise<string> {
    return this.signer.encrypt(cipher, peer, text)
  }

  async decrypt(cipher: Cipher, peer: string, payload: string): Promise<string> {
    return this.signer.decrypt(cipher, peer, payload)
  }

  private get signer(): Signer {
    if (!this.current) throw new Problem('unavailable', 'the signer is not ready; try again shortly')
    return this.current
  }
}
