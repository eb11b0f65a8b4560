import type { Context } from '../../context.js'
import { BACKDATING_SECONDS, GIFT_WRAP, LEGACY_MESSAGE } from '../../nostr/direct-message.js'
import type { NostrEvent } from '../../nostr/event.js'
import { Halt } from '../../relay-client/halt.js'
import { readRefusal } from '../../relay-client/refusal.js'
import type { Relay } from '../../relay-client/relay.js'
import type { Background } from '../../runtime/background.js'
import { HOUR, MINUTE, now } from '../../runtime/clock.js'
import { publicUrl } from '../../runtime/secrets.js'
import { withSignal } from '../../runtime/signals.js'
import type { ChatDoor } from './door.js'

const RETRY_MS = 5000
/**
 * A wrap that the relay stored and never sent cannot be told by its date, so all are read again and again: after a
 * second for each that there is, within these bounds.
 */
const REREAD_SECONDS = { least: 20, most: 30 * MINUTE }
const STRFRY_ADVICE = "On strfry, set relay.auth.serviceUrl to the relay's URL, or empty relay.auth.restrictedReadKinds"
const LOGIN_ADVICE = "Have it let the bot's key log in, or take it out of nostr.relays"

export interface Listener {
  /** Why messages are not heard, though the relay is there. */
  trouble?: string
}

function adviceOn(trouble: string): string[] {
  if (/serviceUrl|requested filter requires authentication/i.test(trouble)) return [STRFRY_ADVICE]
  return readRefusal(trouble).wantsLogin ? [LOGIN_ADVICE] : []
}

/** Brings the bot's direct messages on one home relay to the door, until `until` aborts or the background stops. */
export function listenForMessages(
  { log, signer }: Context,
  relay: Relay,
  door: ChatDoor,
  background: Background,
  until: AbortSignal,
): Listener {
  const listener: Listener = {}
  let readAt = now()
  let met = 0
  const readAgain = (error: unknown): void => {
    // A relay that breaks off is no fault of ours.
    if (!(error instanceof Halt)) background.report('taking a message', error)
    readAt = 0
  }
  const take = (events: NostrEvent[], isLate: boolean): Promise<unknown> | undefined => {
    const taking = Promise.all(events.map((event) => door.take(event, { relay: relay.url, isLate }).catch(readAgain)))
    // To wait for new ones would hold the connection up behind a flood, and the requests that share it.
    return isLate ? taking : undefined
  }
  const noteChange = (): void => {
    const { trouble, isListening } = follower.subscription
    const name = publicUrl(relay.url)
    if (isListening && listener.trouble) log.info({ component: 'dvm' }, `direct messages are read on ${name} again`)
    // A relay that is away altogether is told of by the inbox.
    const isDeaf = trouble !== undefined && relay.session.isOpen
    const told = isDeaf
      ? [`direct messages cannot be read on ${name}: ${trouble}`, ...adviceOn(trouble)].join('. ')
      : undefined
    if (told && !listener.trouble) log.warn({ component: 'dvm' }, told)
    listener.trouble = told
  }
  const follower = relay.follower({
    filters: [GIFT_WRAP, LEGACY_MESSAGE].map((kind) => ({ kinds: [kind], '#p': [signer.pubkey] })),
    catchUp: { reach: ({ kinds }) => now() - door.oldest(kinds?.[0]), lateness: BACKDATING_SECONDS + HOUR },
    isKnown: (id) => {
      met++
      return door.has(id)
    },
    take,
    onChange: noteChange,
  })

  const parents = [background.signal, until]
  void background.spawn(
    'listening for messages',
    withSignal({ parents }, (signal) => follower.run(signal)),
  )
  const step = async (): Promise<void> => {
    const waitSeconds = Math.min(Math.max(met, REREAD_SECONDS.least), REREAD_SECONDS.most)
    if (now() < readAt + waitSeconds || !relay.session.isOpen || listener.trouble) return
    readAt = now()
    met = 0
    await follower.readStored().catch(readAgain)
  }
  background.loop({ name: 'reading messages again', everyMs: RETRY_MS, step }, until)
  return listener
}
