// ws inflates each message in three trips to zlib's thread pool, which cost an event more than checking its signature.
import { constants, inflateRawSync } from 'node:zlib'
import type { WebSocket } from 'ws'

/** How far back deflate can refer. */
const WINDOW = 2 ** 15
/** The end of a flushed block, which RFC 7692 leaves off the wire. */
const TRAILER = Buffer.from([0, 0, 0xff, 0xff])
/** After so many inflated bytes, the rest of the process gets to run. */
const SLICE_BYTES = 2 ** 20

interface Extension {
  decompress(data: Buffer, isLast: boolean, done: (error: unknown, message?: Buffer) => void): void
}

/** Inflates one peer's messages in order. Each may refer to the text of those before it. */
class Inflater {
  private history?: Buffer
  private end = 0

  constructor(private readonly maxBytes: number) {}

  inflate(fragments: Buffer[]): Buffer {
    const input = Buffer.concat([...fragments, TRAILER])
    const message = inflateRawSync(input, {
      dictionary: this.history?.subarray(Math.max(0, this.end - WINDOW), this.end),
      finishFlush: constants.Z_SYNC_FLUSH,
      maxOutputLength: this.maxBytes,
      // The result is a view of such a chunk, and keeps all of it alive.
      chunkSize: Math.min(WINDOW, 1024 + 3 * input.length),
    })
    if (message.length > 0) this.remember(message.subarray(-WINDOW))
    return message
  }

  private remember(text: Buffer): void {
    this.history ??= Buffer.allocUnsafeSlow(2 * WINDOW)
    if (this.end + text.length > this.history.length)
      this.end = this.history.copy(this.history, 0, this.end - WINDOW, this.end)
    this.end += text.copy(this.history, this.end)
  }
}

/**
 * Has an open socket inflate on this thread. A message over `maxBytes` gives the error ERR_BUFFER_TOO_LARGE. ws has no
 * option for this, so should it come to keep the extension elsewhere, its own slower way stays in use.
 */
export function inflateInPlace(ws: WebSocket, maxBytes: number): void {
  const extension = (ws as { _extensions?: Record<string, Extension> })._extensions?.['permessage-deflate']
  if (!extension) return
  const inflater = new Inflater(maxBytes)
  const fragments: Buffer[] = []
  let inSlice = 0
  extension.decompress = (data, isLast, done) => {
    // ws bounds the fragments' number and sum, but each is a view of a whole read.
    fragments.push(isLast ? data : Buffer.from(data))
    try {
      const message = isLast ? inflater.inflate(fragments.splice(0)) : Buffer.alloc(0)
      inSlice += message.length
      if (inSlice < SLICE_BYTES) return process.nextTick(done, null, message)
      inSlice = 0
      setImmediate(done, null, message)
    } catch (error) {
      process.nextTick(done, error)
    }
  }
}
