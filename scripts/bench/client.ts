import { once } from 'node:events'
import { WebSocket } from 'ws'
import { percentile, seconds } from './measure.js'

export const request = (filter: object): string => JSON.stringify(['REQ', 'q', filter])

/** A client that asks one thing at a time. It parses no event, so that the relay is what is measured. */
export async function openClient(url: string, perMessageDeflate = false) {
  const socket = new WebSocket(url, { perMessageDeflate, skipUTF8Validation: true })
  await once(socket, 'open')
  let waiting: { events: number; resolve(count: number): void; reject(error: Error): void }
  socket.on('close', () => waiting?.reject(new Error(`${url} closed the connection`)))
  socket.on('message', (frame: Buffer) => {
    const verb = frame.toString('latin1', 2, 6)
    if (verb === 'EVEN') waiting.events++
    else if (verb === 'EOSE') waiting.resolve(waiting.events)
    else if (verb === 'COUN') waiting.resolve(JSON.parse(String(frame))[2].count)
    else if (verb !== 'AUTH') waiting?.reject(new Error(`${url} said ${frame}`))
  })
  return {
    /** Resolves to the number of events that came, or that were counted. */
    async ask(message: string): Promise<number> {
      const count = await new Promise<number>((resolve, reject) => {
        waiting = { events: 0, resolve, reject }
        socket.send(message)
      })
      socket.send('["CLOSE","q"]')
      return count
    },
    close: () => socket.close(),
  }
}

/** The milliseconds from each message to its whole answer, and the events in that. */
export async function timeEach(url: string, messages: string[]): Promise<{ times: number[]; counts: number[] }> {
  const client = await openClient(url)
  const [times, counts]: number[][] = [[], []]
  for (const message of messages) times.push(1000 * (await seconds(async () => counts.push(await client.ask(message)))))
  client.close()
  return { times, counts }
}

/** The median of those times, and the fewest events in an answer. */
export async function timeAnswers(url: string, messages: string[]): Promise<{ ms: number; events: number }> {
  const { times, counts } = await timeEach(url, messages)
  return { ms: percentile(times, 0.5), events: Math.min(...counts) }
}
