import { WebSocket } from 'ws'
import { now, within } from '../../src/runtime/clock.js'
import { makeEvent } from '../../test/support/events.js'
import { percentile } from '../bench/measure.js'
import { type Finding, finding } from './audit.js'
import type { Ballast } from './ballast.js'
import { until } from './until.js'

const PATIENCE_SECONDS = 20

/** Tries whether an event that is published on a followed relay reaches a subscriber of the bot's own. */
export class Following {
  private readonly delays: number[] = []
  private readonly unheard: string[] = []

  constructor(
    private readonly ballast: Ballast,
    private readonly ownRelay: string,
  ) {}

  get finding(): Finding {
    const { delays, unheard } = this
    const unit = `events; median ${percentile(delays, 0.5)} s, most ${percentile(delays, 1)} s`
    return finding('after every fault, what is published on a followed relay is heard', delays.length, unit, unheard)
  }

  async tryAfter(fault: string): Promise<void> {
    await until('the bot to follow a relay', () => this.ballast.isFollowed)
    // Dated so far ahead that no turn of the loop can be what brings it.
    const event = makeEvent({ created_at: now() + 2 * PATIENCE_SECONDS })
    const socket = new WebSocket(this.ownRelay)
    let publishedAt = 0
    const trouble = new Promise<string>((resolve) => {
      // Not by its id, which would have the bot seek it on other relays.
      const filter = { authors: [event.pubkey], since: event.created_at }
      socket.on('open', () => socket.send(JSON.stringify(['REQ', 'soak', filter])))
      socket.on('error', ({ message }) => resolve(message))
      socket.on('message', (frame) => {
        const [verb] = JSON.parse(String(frame))
        if (verb === 'EOSE') {
          publishedAt = Date.now()
          this.ballast.publish(event, 1)
        } else if (verb !== 'AUTH') resolve(verb === 'EVENT' ? '' : String(frame))
      })
    })
    const why = (await within(PATIENCE_SECONDS * 1000, trouble)) ?? `nothing in ${PATIENCE_SECONDS} s`
    socket.terminate()
    if (why) this.unheard.push(`after "${fault}": ${why}`)
    else this.delays.push((Date.now() - publishedAt) / 1000)
  }
}
