import type { Context } from '../../context.js'
import { operatorRelays } from '../../net/relay-screen.js'
import { HOUR, MINUTE, now } from '../../runtime/clock.js'
import type { Health } from '../../runtime/component.js'
import { relayQuerySchema } from '../../shapes/relay-state.js'
import { selectStates } from '../../store/consensus/relay-search.js'

/** Longer than a restart takes. */
const DEAD_AFTER = MINUTE
const REPEAT_AFTER = 6 * HOUR
const SUGGESTIONS = 3
const FIT_FOR_HOME = { online: 'true', readable: 'true', writable: 'true', free: 'true', network: 'clearnet' }

/** Tells the operator, while a home relay stays dead, which living ones could take its place. */
export class HomeAdvice {
  /** For each home relay that is not connected, when to speak of it next. */
  private readonly dueAt = new Map<string, number>()

  constructor(
    private readonly context: Context,
    private readonly homeRelays: () => Health['relays'],
  ) {}

  async consider(at = now()): Promise<void> {
    for (const { url, connected } of this.homeRelays() ?? []) {
      const dueAt = this.dueAt.get(url) ?? at + DEAD_AFTER
      if (connected) this.dueAt.delete(url)
      else if (at < dueAt) this.dueAt.set(url, dueAt)
      // A new bot may know no living relay yet.
      else this.dueAt.set(url, at + ((await this.suggestFor(url)) ? REPEAT_AFTER : DEAD_AFTER))
    }
  }

  private async suggestFor(url: string): Promise<boolean> {
    const { config, db, log } = this.context
    const inUse = operatorRelays(config)
    const { relays } = await selectStates(db.sql, relayQuerySchema.parse(FIT_FOR_HOME), now())
    const living = relays.filter((relay) => !inUse.has(relay.url) && relay.cause === null).slice(0, SUGGESTIONS)
    if (living.length === 0) return false
    const names = living.map((relay) => relay.url).join(', ')
    log.warn({ url }, `a home relay stays unreachable; these are online, free and writable, for nostr.relays: ${names}`)
    return true
  }
}
