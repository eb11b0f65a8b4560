import { parseHiddenTags } from '../nostr/job-request.js'
import type { Cipher, Signer } from '../nostr/signer.js'
import { Problem } from '../runtime/problem.js'

/** A remote signer that is away says nothing about a text. Any other error may quote it, and goes nowhere. */
export function unlessSignerAway(error: unknown): undefined {
  if (error instanceof Problem && error.code === 'unavailable') throw error
  return undefined
}

/** The tags that are encrypted between the bot and a customer, or undefined if the text holds none that can be read. */
export function unsealTags(
  signer: Signer,
  cipher: Cipher,
  customer: string,
  sealed: string,
): Promise<string[][] | undefined> {
  return signer.decrypt(cipher, customer, sealed).then(parseHiddenTags, unlessSignerAway)
}
