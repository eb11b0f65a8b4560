import type { EventTemplate, VerifiedEvent } from 'nostr-tools/pure'
import { Relay } from 'nostr-tools/relay'
import type { UserSigner } from '../../../src/client/customer-signer.js'
import type { NostrEvent } from '../../../src/nostr/event.js'

const TIMEOUT_MS = 10_000

/**
 * Resolves to why the relay did not take it, if it did not. It goes from the browser, where its author can log in, and
 * not through the bot, whose requests are too small for a follow list.
 */
export async function publish(url: string, event: NostrEvent, signer: UserSigner): Promise<string | undefined> {
  const relay = new Relay(url)
  relay.publishTimeout = TIMEOUT_MS
  try {
    await relay.connect({ timeout: TIMEOUT_MS })
    await relay.publish(event).catch(async (error) => {
      if (!String(error).includes('auth-required')) throw error
      await relay.auth(async (template: EventTemplate) => (await signer.signEvent(template)) as VerifiedEvent)
      await relay.publish(event)
    })
    return undefined
  } catch (error) {
    return error instanceof Error ? error.message : String(error)
  } finally {
    relay.close()
  }
}
