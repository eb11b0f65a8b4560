import { join } from 'node:path'
import { nsecEncode } from 'nostr-tools/nip19'
import { generateSecretKey } from 'nostr-tools/pure'
import { localSigner, parseSecretKey } from '../../nostr/local-signer.js'
import type { Component } from '../../runtime/component.js'
import { Problem } from '../../runtime/problem.js'
import { readOrCreateSecret } from '../../runtime/secret-file.js'
import type { SignerSlot } from './signer-slot.js'

/** The key in `file`, which is made on first use. */
export function storedKey(file: string): Uint8Array {
  const key = parseSecretKey(readOrCreateSecret(file, () => nsecEncode(generateSecretKey())))
  if (!key) throw new Problem('invalid', `${file} holds no key; restore it, or remove it to get a new identity`)
  return key
}

/** Fills the `signer` slot with `NOSTR_PRIVATE_KEY`, or else with a key kept in `data_dir`. */
export class LocalKey implements Component {
  constructor(
    private readonly slot: SignerSlot,
    private readonly dataDir: string,
    private readonly givenKey: string | undefined,
  ) {}

  enable(): void {
    const key = this.givenKey === undefined ? storedKey(join(this.dataDir, 'nostr.key')) : parseSecretKey(this.givenKey)
    if (!key) throw new Problem('invalid', 'NOSTR_PRIVATE_KEY is not a private key; write an nsec or 64 hex digits')
    this.slot.current = localSigner(key)
  }

  disable(): void {
    this.slot.current = undefined
  }
}
