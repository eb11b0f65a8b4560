import * as nip04 from 'nostr-tools/nip04'
import * as nip44 from 'nostr-tools/nip44'
import { type EventTemplate, finalizeEvent, generateSecretKey } from 'nostr-tools/pure'
import type { NostrEvent } from '../nostr/event.js'
import type { Cipher, Signer } from '../nostr/signer.js'
import { messageOf, Problem } from '../runtime/problem.js'

type Crypt = (peer: string, text: string) => Promise<string> | string
type Direction = 'encrypt' | 'decrypt'

/** `window.nostr` of NIP-07, or a NIP-46 signer such as nostr-tools' `BunkerSigner`. */
export interface UserSigner {
  signEvent(template: EventTemplate): Promise<NostrEvent> | NostrEvent
  nip04?: Record<Direction, Crypt>
  nip44?: Record<Direction, Crypt>
  nip04Encrypt?: Crypt
  nip04Decrypt?: Crypt
  nip44Encrypt?: Crypt
  nip44Decrypt?: Crypt
}

export type CustomerSigner = Pick<Signer, 'sign' | Direction>

export function keySigner(key: Uint8Array = generateSecretKey()): UserSigner {
  return {
    signEvent: (template) => finalizeEvent(template, key),
    nip04Encrypt: (peer, text) => nip04.encrypt(key, peer, text),
    nip04Decrypt: (peer, text) => nip04.decrypt(key, peer, text),
    nip44Encrypt: (peer, text) => nip44.encrypt(text, nip44.getConversationKey(key, peer)),
    nip44Decrypt: (peer, text) => nip44.decrypt(text, nip44.getConversationKey(key, peer)),
  }
}

/** Whatever goes wrong inside a signer, most often that its user said no, becomes a Problem. */
export function customerSigner(user: UserSigner, verified: (value: unknown) => NostrEvent | undefined): CustomerSigner {
  const attempt = async <T>(what: string, step: () => Promise<T> | T): Promise<T> => {
    try {
      return await step()
    } catch (error) {
      throw new Problem('restricted', `the signer did not ${what}: ${messageOf(error)}`)
    }
  }
  const crypt = (direction: Direction) => (cipher: Cipher, peer: string, text: string) =>
    attempt(direction, () => {
      const flat = `${cipher}${direction === 'encrypt' ? 'Encrypt' : 'Decrypt'}` as const
      const done = user[cipher]?.[direction](peer, text) ?? user[flat]?.(peer, text)
      if (done === undefined) throw new Error(`it has no ${cipher}`)
      return done
    })
  const sign = (template: EventTemplate): Promise<NostrEvent> =>
    attempt('sign', async () => {
      const event = verified(await user.signEvent(template))
      if (!event) throw new Error('what it gave back is no signed event')
      return event
    })
  return { sign, encrypt: crypt('encrypt'), decrypt: crypt('decrypt') }
}
