import type { EventTemplate, NostrEvent } from 'nostr-tools/core'

export type Cipher = 'nip04' | 'nip44'

/** Of use to a remote signer, at which requests queue. */
export interface Urgency {
  /** Nobody is waiting for it, so others go first. */
  isBackground?: boolean
  /** Takes it out of the queue. */
  signal?: AbortSignal
}

/** The bot's identity: a local key, or a remote signer that may be slow or away. */
export interface Signer {
  readonly pubkey: string
  /** What it signs has to travel in an event of its own. */
  readonly isRemote?: boolean
  sign(template: EventTemplate, urgency?: Urgency): Promise<NostrEvent>
  encrypt(cipher: Cipher, peer: string, text: string): Promise<string>
  decrypt(cipher: Cipher, peer: string, payload: string): Promise<string>
}
