export interface DumpRecord {
  /** Where it begins: from 1, blank lines counted. */
  line: number
  /** One object, as UTF-8. It has not been parsed, let alone verified. */
  json: Buffer
}

/** Something that has been opened and not yet closed. A `message` is an outermost array that begins with a string. */
interface Frame {
  type: 'object' | 'array' | 'message'
  line: number
  start: number
  /** An object with the key `sig` or `kind`. */
  isEvent: boolean
  /** What it holds has been accounted for, or it is a message that carries no event. */
  isWrapper: boolean
}

/** A string that is being read. */
interface Text {
  tail: number
  isEscaped: boolean
  /** It names the type of a message. */
  isFirst: boolean
}

const byteOf = (character: string): number => character.charCodeAt(0)
/** The last four bytes of a string, as a number. */
const tailOf = (word: string): number => [...word].reduce((tail, letter) => (tail << 8) | byteOf(letter), 0)

const [LF, CR, SPACE, QUOTE, COMMA, COLON, SEMICOLON, BACKSLASH] = [0x0a, 0x0d, 0x20, 0x22, 0x2c, 0x3a, 0x3b, 0x5c]
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d]
const [SIG, KIND, EVENT] = ['sig', 'kind', 'EVENT'].map(tailOf)
const MAX_DEPTH = 64
/** The id, key and signature alone take this much. */
const MIN_EVENT_BYTES = 256
const MAX_STRAY_BYTES = 100
/** What a script has around its data, as in `const data =`. */
const SCRIPT = /^(?:$|\/\/|(?:(?:const|let|var) +[\w$]+|[\w$]+\.[\w$.]+) *=$|export (?:default|const|let|var)\b)/

/**
 * Finds the events in UTF-8 text of any size: objects one after another, in arrays, in relay messages, in a script or
 * inside another object. It follows only brackets and strings, where a JSON parser would give up at the first fault:
 * here a damaged event costs no other. It never keeps much more than `maxBytes`.
 */
export class DumpScanner {
  private readonly frames: Frame[] = []
  /** The chunks that an open object may still need; the last is the one being read. */
  private readonly chunks: { start: number; bytes: Buffer }[] = []
  private found: DumpRecord[] = []
  private offset = 0
  private line = 1
  private endedInReturn = false
  /** The last byte outside strings that was not white space. */
  private previous = 0
  private text?: Text
  private lastTail = 0
  /** Arrays around everything else are only counted. */
  private readonly lists = { open: 0, line: 0 }
  private readonly stray: number[] = []
  private strayLine = 0
  /** In the rest of a damaged object of several lines, which ends where a line begins with `{`. */
  private lost?: 'line-start' | 'mid-line'

  constructor(
    private readonly maxBytes: number,
    private readonly reject: (line: number, reason: string) => void,
  ) {}

  /** The events that end in this chunk, which must not change afterwards. */
  push(bytes: Buffer): DumpRecord[] {
    this.chunks.push({ start: this.offset, bytes })
    for (let at = 0; at < bytes.length; at++) {
      if (this.text) at = this.readText(this.text, bytes, at)
      const byte = bytes[at]
      if (byte === undefined) break
      if (byte === LF || byte === CR) this.endLine(byte, at > 0 ? bytes[at - 1] === CR : this.endedInReturn)
      else if (this.text) this.endText(this.text)
      else if (byte > SPACE) this.readToken(byte, this.offset + at)
      else if (this.stray.length > 0) this.addStray(SPACE)
    }
    if (bytes.length > 0) this.endedInReturn = bytes.at(-1) === CR
    this.offset += bytes.length
    const needed = this.frames.find(({ type, start }) => type === 'object' && this.offset - start <= this.maxBytes)
    const keepFrom = needed?.start ?? this.offset
    while (this.chunks[0] && this.chunks[0].start + this.chunks[0].bytes.length <= keepFrom) this.chunks.shift()
    const { found } = this
    this.found = []
    return found
  }

  /** Reports what the end of the text left open. */
  end(): void {
    this.endStray()
    if (this.frames.length > 0) this.abandon()
    else if (this.lists.open > 0 && !this.lost) {
      this.reject(this.lists.line, 'the array that begins here never ends: the file is cut short')
    }
  }

  /** Gives the place of the closing quote or of a line end, or the length of the chunk. */
  private readText(text: Text, bytes: Buffer, from: number): number {
    let { tail, isEscaped } = text
    let at = from
    for (; at < bytes.length; at++) {
      const byte = bytes[at] as number
      if (byte === LF || byte === CR || (byte === QUOTE && !isEscaped)) break
      isEscaped = byte === BACKSLASH && !isEscaped
      tail = (tail << 8) | byte
    }
    text.tail = tail
    text.isEscaped = isEscaped
    return at
  }

  private endText({ tail, isFirst }: Text): void {
    this.text = undefined
    this.lastTail = tail
    const [message] = this.frames
    // EOSE, NOTICE, OK and the like.
    if (isFirst && message) message.isWrapper = tail !== EVENT && /[A-Z]/.test(String.fromCharCode(tail & 0xff))
  }

  private endLine(byte: number, isAfterReturn: boolean): void {
    if (byte === LF && isAfterReturn) return
    this.endStray()
    if (this.text) {
      const isIndented = (this.frames.findLast(({ type }) => type !== 'array')?.line ?? this.line) < this.line
      this.abandon()
      if (isIndented) this.lost = 'line-start'
    }
    if (this.lost) this.lost = 'line-start'
    this.line++
  }

  private readToken(byte: number, position: number): void {
    if (this.lost) {
      this.lost = this.lost === 'line-start' && byte === OPEN_OBJECT ? undefined : 'mid-line'
      if (this.lost) return
    }
    const inner = this.frames.at(-1)
    if (inner) this.readInside(inner, byte, position)
    else this.readOutside(byte, position)
    this.previous = byte
  }

  private readOutside(byte: number, position: number): void {
    const isBreak = byte === COMMA || byte === SEMICOLON || (byte === CLOSE_ARRAY && this.lists.open > 0)
    if (isBreak || byte === OPEN_ARRAY || byte === OPEN_OBJECT) this.endStray()
    if (byte === OPEN_OBJECT) this.open('object', position)
    else if (byte === OPEN_ARRAY) {
      if (this.lists.open++ === 0) this.lists.line = this.line
    } else if (byte === QUOTE && this.previous === OPEN_ARRAY && this.lists.open > 0) {
      this.lists.open--
      this.open('message', position)
      this.text = { tail: 0, isEscaped: false, isFirst: true }
    } else if (!isBreak) this.addStray(byte)
    else if (byte === CLOSE_ARRAY) this.lists.open--
  }

  private readInside(inner: Frame, byte: number, position: number): void {
    const { previous } = this
    if (byte === QUOTE) this.text = { tail: 0, isEscaped: false, isFirst: false }
    else if (byte === COLON) inner.isEvent ||= this.lastTail === SIG || this.lastTail === KIND
    else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
      const isValue = inner.type === 'object' ? previous === COLON : previous === OPEN_ARRAY || previous === COMMA
      if (isValue) this.open(byte === OPEN_OBJECT ? 'object' : 'array', position)
      else {
        this.abandon()
        this.readOutside(byte, position)
      }
    } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) {
      if ((inner.type === 'object') === (byte === CLOSE_OBJECT)) this.close(inner, position + 1)
      else this.abandon()
    }
  }

  private open(type: Frame['type'], start: number): void {
    // The outer ones go, since the inner ones may be a sound event that follows many which were cut short.
    if (this.frames.length === MAX_DEPTH) this.abandon(MAX_DEPTH / 2, 'this is nested too deeply')
    this.frames.push({ type, line: this.line, start, isEvent: false, isWrapper: false })
  }

  private close({ type, line, start, isEvent, isWrapper }: Frame, end: number): void {
    this.frames.pop()
    if (type === 'array') return
    const isOutermost = !this.frames.some((frame) => frame.type === 'object')
    if (type === 'object' && isEvent && (isOutermost || !isWrapper)) {
      if (end - start > this.maxBytes) this.reject(line, `the event is larger than ${this.maxBytes} bytes`)
      else if (end - start < MIN_EVENT_BYTES) this.reject(line, 'an event needs an id, a pubkey and a sig')
      else this.found.push({ line, json: this.slice(start, end) })
    } else if (!isOutermost) return
    else if (!isWrapper && !this.frames[0]?.isWrapper) this.reject(line, 'this is JSON, but not an event')
    for (const frame of this.frames) frame.isWrapper = true
  }

  private slice(from: number, to: number): Buffer {
    const parts = this.chunks
      .slice(this.chunks.findLastIndex(({ start }) => start <= from))
      .map(({ start, bytes }) => bytes.subarray(Math.max(0, from - start), to - start))
    return parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts)
  }

  private abandon(count = this.frames.length, reason = 'this is not JSON: it is cut short or damaged'): void {
    const begun = this.frames.splice(0, count).filter(({ type }, index) => index === 0 || type !== 'array')
    for (const line of new Set(begun.map((frame) => frame.line))) this.reject(line, reason)
    this.text = undefined
  }

  private addStray(byte: number): void {
    if (this.stray.length < MAX_STRAY_BYTES && this.strayLine !== this.line) this.stray.push(byte)
  }

  private endStray(): void {
    if (this.stray.length === 0) return
    // `trim` also removes the byte-order marks that joining files leaves inside.
    const text = Buffer.from(this.stray.splice(0)).toString().trim()
    if (SCRIPT.test(text)) return
    this.strayLine = this.line
    this.reject(this.line, 'this is not JSON')
  }
}
