import { openSocket } from '../../test/support/customer.js'

/** A customer of `sync-range` and `list-monitors` on one relay. */
export async function connect(url: string) {
  const waiting = new Map<string, (content: string) => void>()
  const socket = await openSocket(url, ([type, , event]) => {
    if (type === 'EVENT') waiting.get(event.tags.find(([name]) => name === 'e')[1])?.(event.content)
  })
  socket.send('REQ', 'results', { kinds: [6761, 6762] })
  /** Resolves to the milliseconds until the result, and its content. */
  const ask = (request) =>
    new Promise<{ ms: number; content: string }>((resolve) => {
      const sent = performance.now()
      waiting.set(
        request.id,
        (content) => waiting.delete(request.id) && resolve({ ms: performance.now() - sent, content }),
      )
      socket.send('EVENT', request)
    })
  return { ask, close: socket.close }
}
