import type { Context } from '../../context.js'
import type { Verdict } from '../../jobs/verdicts.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Relay } from '../../relay-client/relay.js'
import type { Background } from '../../runtime/background.js'
import { pause } from '../../runtime/clock.js'
import { sharedController } from '../../runtime/signals.js'
import type { Announcer } from '../nip90/announcer.js'
import type { ChatDoor } from './door.js'
import { type Listener, listenForMessages } from './listener.js'

/** Decides whether and where the bot reads its direct messages. Those of a key that is a person's own are theirs. */
export class Messages {
  private readonly listening = new Map<string, Listener>()
  private closing = sharedController()

  constructor(
    private readonly context: Context,
    readonly door: ChatDoor,
    private readonly announcer: Announcer,
    private readonly background: Background,
  ) {}

  get trouble(): string {
    return [...this.listening.values()].flatMap(({ trouble }) => trouble ?? []).join('; ')
  }

  /** Before the bot says that it is ready, so that what is written from then on counts. */
  begin(): Promise<void> {
    return this.context.config.dvm.direct_messages ? this.door.startReading() : this.door.stopReading()
  }

  /** Follows what the announcer has found out. A relay is listened to once it has been asked whose key this is. */
  async tend(reachable: Relay[]): Promise<void> {
    const { context, door, announcer, listening } = this
    if (announcer.takesMessages === undefined) return
    if (announcer.takesMessages && !door.isReading) await door.startReading()
    if (!announcer.takesMessages && door.isReading) {
      this.closing.abort()
      this.closing = sharedController()
      listening.clear()
      await door.stopReading()
    }
    for (const relay of reachable) {
      if (!door.isReading || listening.has(relay.url) || !announcer.hasAsked(relay.url)) continue
      listening.set(relay.url, listenForMessages(context, relay, door, this.background, this.closing.signal))
    }
  }

  /** For one that was written to the bot's own relay. */
  async accept(event: NostrEvent): Promise<Verdict> {
    while (this.announcer.takesMessages === undefined) {
      this.background.signal.throwIfAborted()
      await pause(100, this.background.signal)
    }
    if (!this.announcer.takesMessages) await this.tend([])
    return this.door.take(event, { isLate: false })
  }
}
