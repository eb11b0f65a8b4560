import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Relay } from '../../relay-client/relay.js'
import { pause } from '../../runtime/clock.js'
import { sharedController, withSignal } from '../../runtime/signals.js'
import type { Announcer } from '../nip90/announcer.js'
import type { Verdict } from '../nip90/request-gate.js'
import type { MessageDoor } from './door.js'
import { listenForMessages } from './listener.js'

/** Decides whether and where the bot reads its direct messages. Those of a key that is a person's own are theirs. */
export class Messages {
  private readonly listening = new Map<string, Promise<void>>()
  private closing = sharedController()

  constructor(
    private readonly context: Context,
    readonly door: MessageDoor,
    private readonly announcer: Announcer,
    private readonly signal: AbortSignal,
  ) {}

  /** Before the bot says that it is ready, so that what is written from then on counts. */
  begin(): Promise<void> {
    return this.context.config.dvm.direct_messages ? this.door.open() : this.door.close()
  }

  /** Follows what the announcer has found out. A relay is listened to once it has been asked whose key this is. */
  async tend(reachable: Relay[]): Promise<void> {
    const { context, door, announcer, listening } = this
    if (announcer.takesMessages === undefined) return
    if (announcer.takesMessages && !door.isOpen) await door.open()
    if (!announcer.takesMessages && door.isOpen) {
      this.closing.abort()
      this.closing = sharedController()
      listening.clear()
      await door.close()
    }
    for (const relay of reachable) {
      if (!door.isOpen || listening.has(relay.url) || !announcer.hasAsked(relay.url)) continue
      const parents = [this.signal, this.closing.signal]
      listening.set(
        relay.url,
        withSignal({ parents }, (signal) => listenForMessages(context, relay, door, signal)),
      )
    }
  }

  /** For one that was written to the bot's own relay. */
  async accept(event: NostrEvent): Promise<Verdict> {
    while (this.announcer.takesMessages === undefined) {
      this.signal.throwIfAborted()
      await pause(100, this.signal)
    }
    if (!this.announcer.takesMessages) await this.tend([])
    return this.door.take(event, { isLate: false })
  }

  async settled(): Promise<void> {
    await Promise.all(this.listening.values())
  }
}
