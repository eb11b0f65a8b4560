// How the HTTP routes share the database and memory among clients.
import type { IncomingMessage } from 'node:http'
import type { HttpBindings } from '@hono/node-server'
import type { MiddlewareHandler } from 'hono'
import type { Context } from '../../context.js'
import { clientAddress } from '../../net/client-address.js'
import { Problem } from '../../runtime/problem.js'
import { LimitMet, type Party } from '../../shares/limit.js'
import type { Line } from '../../shares/line.js'
import type { Memory } from '../../shares/memory.js'

export const DOWNLOAD_PATH = '/archive/events'

/** Reads share the database's connections with jobs, and a flood of them must leave jobs most. */
const READS = { what: 'requests', places: 3, perParty: 2 }
/** Downloads have two connections of their own. Those who have had much of them lately share one. */
const DOWNLOAD_READS = { what: 'downloads', places: 2, perParty: 1, heavyMs: 3000 }
/** What a download holds while its client is slow: a page of keys, and a few pieces on their way. */
const DOWNLOAD_BYTES = 1.5 * 2 ** 20
export const DOWNLOAD_MEMORY = { assured: 0, perClient: 8 * DOWNLOAD_BYTES, total: 32 * DOWNLOAD_BYTES }
const RETRY_SECONDS = 10

/** Where no address tells clients apart, each connection is a party of its own. */
export function partyOf(request: IncomingMessage, { config }: Context): Party {
  const { remoteAddress, remotePort } = request.socket
  return clientAddress(request, config.http.public_url !== null) ?? `${remoteAddress} ${remotePort}`
}

/** Runs the routes behind it a few at a time, first for the client that has used least. */
export function byTimeUsed(context: Context): MiddlewareHandler {
  const line = context.shares.line('requests', READS)
  return (c, next) => {
    if (c.req.path === DOWNLOAD_PATH) return next()
    return line.run(partyOf(c.env.incoming, context), async () => {
      if (c.env.incoming.socket.destroyed) throw new Problem('unavailable', 'the client has gone')
      await next()
    })
  }
}

/** A download takes a place only while it reads a piece, and never one that another route needs. */
export class Downloads {
  private readonly line: Line
  private readonly memory: Memory

  constructor(private readonly context: Context) {
    this.line = context.shares.line('download-reads', DOWNLOAD_READS)
    this.memory = context.shares.memory('downloads', DOWNLOAD_MEMORY)
  }

  /** The same pieces, within the client's share. When memory is short, a download that has stalled is cut for another. */
  async *share(pieces: AsyncGenerator<string>, { incoming, outgoing }: HttpBindings): AsyncGenerator<string> {
    const { socket } = incoming
    const party = partyOf(incoming, this.context)
    const held = this.memory.holding(party, () => socket.destroy())
    if (!held.grow(DOWNLOAD_BYTES)) throw new LimitMet('too many downloads are open', RETRY_SECONDS)
    const gone = new AbortController()
    const leave = (): void => {
      socket.off('close', leave)
      held.shrink()
      gone.abort(new Problem('unavailable', 'the client has gone'))
    }
    // An answer that is not read to its end, such as that to a HEAD, never comes to the end below.
    outgoing.once('close', leave)
    socket.once('close', leave)
    try {
      while (!socket.destroyed) {
        const { done, value } = await this.line.run(party, () => pieces.next(), gone.signal)
        if (done) return
        held.noteUse()
        yield value
      }
      leave()
      throw gone.signal.reason
    } finally {
      held.shrink()
      await pieces.return(undefined)
    }
  }
}
