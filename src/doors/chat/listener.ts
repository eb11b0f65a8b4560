import type { Context } from '../../context.js'
import { BACKDATING_SECONDS, GIFT_WRAP, LEGACY_MESSAGE } from '../../nostr/direct-message.js'
import type { NostrEvent } from '../../nostr/event.js'
import { Halt } from '../../relay-client/halt.js'
import type { Relay } from '../../relay-client/relay.js'
import type { Background } from '../../runtime/background.js'
import { HOUR, MINUTE, now } from '../../runtime/clock.js'
import { publicUrl } from '../../runtime/secrets.js'
import { withSignal } from '../../runtime/signals.js'
import type { ChatDoor } from './door.js'

const RETRY_MS = 5000
/** A wrap that the relay stored and never sent cannot be told by its date, so all are read again now and then. */
const REREAD_SECONDS = 30 * MINUTE

/** Brings the bot's direct messages on one home relay to the door, until `until` aborts or the background stops. */
export function listenForMessages(
  { log, signer }: Context,
  relay: Relay,
  door: ChatDoor,
  background: Background,
  until: AbortSignal,
): void {
  let rereadAt = now() + REREAD_SECONDS
  let hasWarned = false
  const readAgain = (error: unknown): void => {
    // A relay that breaks off is no fault of ours.
    if (!(error instanceof Halt)) background.report('taking a message', error)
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

  const parents = [background.signal, until]
  void background.spawn(
    'listening for messages',
    withSignal({ parents }, (signal) => follower.run(signal)),
  )
  const step = async (): Promise<void> => {
    if (now() < rereadAt || !relay.session.isOpen) return
    rereadAt = now() + REREAD_SECONDS
    await follower.readStored().catch(readAgain)
  }
  background.loop({ name: 'reading messages again', everyMs: RETRY_MS, step }, until)
}
