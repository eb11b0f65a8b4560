import type { Context } from '../../context.js'
import { BACKDATING_SECONDS, GIFT_WRAP, LEGACY_MESSAGE } from '../../nostr/direct-message.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Relay } from '../../relay-client/relay.js'
import { HOUR, MINUTE, now, pause } from '../../runtime/clock.js'
import { publicUrl } from '../../runtime/secrets.js'
import type { MessageDoor } from './door.js'

const RETRY_MS = 5000
/** A wrap that the relay stored and never sent cannot be told by its date, so all are read again now and then. */
const REREAD_SECONDS = 30 * MINUTE

/** Brings the bot's direct messages on one home relay to the door, until the signal aborts. */
export async function listenForMessages(
  { log, signer }: Context,
  relay: Relay,
  door: MessageDoor,
  signal: AbortSignal,
): Promise<void> {
  let rereadAt = now() + REREAD_SECONDS
  let hasWarned = false
  const readAgain = (): void => {
    rereadAt = 0
  }
  const take = (events: NostrEvent[], isLate: boolean): Promise<unknown> | undefined => {
    const taking = Promise.all(events.map((event) => door.take(event, { relay: relay.url, isLate }).catch(readAgain)))
    // To wait for new ones would hold the connection up behind a flood, and the requests that share it.
    return isLate ? taking : undefined
  }
  const warn = (): void => {
    const { trouble } = follower.subscription
    if (!trouble || !relay.session.isOpen || hasWarned) return
    hasWarned = true
    log.warn({ component: 'dvm' }, `direct messages cannot be read on ${publicUrl(relay.url)}: ${trouble}`)
  }
  const follower = relay.follower({
    filters: [GIFT_WRAP, LEGACY_MESSAGE].map((kind) => ({ kinds: [kind], '#p': [signer.pubkey] })),
    catchUp: { reach: ({ kinds }) => now() - door.oldest(kinds?.[0]), lateness: BACKDATING_SECONDS + HOUR },
    isKnown: (id) => door.has(id),
    take,
    onChange: warn,
  })

  const following = follower.run(signal)
  for (; !signal.aborted; await pause(RETRY_MS, signal)) {
    if (now() < rereadAt || !relay.session.isOpen) continue
    rereadAt = now() + REREAD_SECONDS
    await follower.readStored().catch(readAgain)
  }
  await following
}
