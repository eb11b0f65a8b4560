// NIP-46 between the status page and a signer app. Most relays refuse a message that holds a long follow list.
import type { NostrEvent } from '../../nostr/event.js'
import { tagValues } from '../../nostr/event.js'
import type { Budget } from '../../shares/budget.js'
import type { Subscriptions } from './subscriptions.js'

export const SIGNER_MAIL = 24_133
/** Over all clients, so that the relay is of no use as a general messenger. */
export const SIGNER_MAIL_BYTES = { limit: 20e6 }
/** A page or an app may have a second subscription for a moment. */
const MAX_LISTENERS = 4

/** Hands it to those who wait for their own mail in this process. Nothing is stored. */
export function passOn(
  event: NostrEvent,
  subscriptions: Subscriptions,
  budget: Budget,
): { ok: boolean; message: string } {
  const [recipient = ''] = tagValues(event, 'p')
  const listeners = subscriptions
    .listenersOf(event)
    .filter(({ filters }) => filters.some(({ tags }) => tags.get('p')?.has(recipient)))
    .slice(-MAX_LISTENERS)
  if (listeners.length === 0) return { ok: false, message: 'mute: nobody is listening for that key' }
  const json = JSON.stringify(event)
  if (!budget.take('all', { amount: json.length * listeners.length })) {
    return { ok: false, message: 'rate-limited: too much is being sent to signers; try again in a minute' }
  }
  for (const listener of listeners) listener.deliver(event.id, json)
  return { ok: true, message: '' }
}
