import { WebSocket } from 'ws'
import type { Peer, RelayOptions } from './relay.js'

/** An `intercept` that holds each read for `holdMs`, and counts those that meet one from another open connection. */
export function watchOverlaps(holdMs: number) {
  const held = new Set<{ peer: Peer; isMet: boolean }>()
  const counts = { reads: 0, overlaps: 0 }
  const intercept: RelayOptions['intercept'] = (message, peer) => {
    if (message[0] !== 'REQ' && message[0] !== 'NEG-OPEN') return false
    const read = { peer, isMet: false }
    counts.reads++
    for (const other of held) if (other.peer !== peer) other.isMet = true
    held.add(read)
    setTimeout(() => {
      held.delete(read)
      // A visitor that gave up may be followed at once by the next; one that still waits for its answer may not.
      if (peer.socket.readyState !== WebSocket.OPEN) return
      if (read.isMet) counts.overlaps++
      peer.handle(message)
    }, holdMs)
    return true
  }
  return { counts, intercept }
}
