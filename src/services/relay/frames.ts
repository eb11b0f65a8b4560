const FINAL_TEXT = 0x81

const headerBytes = (length: number): number => (length < 126 ? 2 : length < 2 ** 16 ? 4 : 10)

/** Messages as the uncompressed WebSocket frames of a server (RFC 6455, section 5.2), end to end. */
export function textFrames(messages: string[]): Buffer {
  const lengths = messages.map((message) => Buffer.byteLength(message))
  const frames = Buffer.allocUnsafe(lengths.reduce((sum, length) => sum + headerBytes(length) + length, 0))
  let at = 0
  for (const [index, message] of messages.entries()) {
    const length = lengths[index] as number
    const header = headerBytes(length)
    frames[at] = FINAL_TEXT
    frames[at + 1] = header === 2 ? length : header === 4 ? 126 : 127
    if (header === 4) frames.writeUInt16BE(length, at + 2)
    if (header === 10) frames.writeBigUInt64BE(BigInt(length), at + 2)
    at += header + frames.write(message, at + header)
  }
  return frames
}
