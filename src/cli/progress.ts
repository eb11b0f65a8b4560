import { plainText } from '../runtime/text.js'

type Terminal = Pick<NodeJS.WriteStream, 'write'> & { isTTY?: boolean; columns?: number }

const REDRAW_MS = 100
const BAR_WIDTH = 24
const CLEAR_LINE = '\r\x1b[K'

/** One line that redraws itself on a terminal, and prints nothing to a pipe or a file. */
export class ProgressBar {
  private readonly startedAt = performance.now()
  private drawnAt = Number.NEGATIVE_INFINITY

  constructor(private readonly stream: Terminal = process.stderr) {}

  /** `fraction` is from 0 to 1, or undefined when the total is unknown. Cheap enough to call for every batch. */
  update({ events, fraction, note }: { events: number; fraction?: number; note?: string }): void {
    const at = performance.now()
    if (!this.stream.isTTY || at - this.drawnAt < REDRAW_MS) return
    this.drawnAt = at
    const rate = Math.round(events / Math.max(0.1, (at - this.startedAt) / 1000))
    const parts = [
      fraction === undefined ? '' : bar(Math.min(1, Math.max(0, fraction))),
      `${events.toLocaleString('en')} events`,
      `${rate.toLocaleString('en')}/s`,
      note,
    ]
    // A line that wraps could not be redrawn.
    this.stream.write(CLEAR_LINE + plainText(parts.filter(Boolean).join('  '), (this.stream.columns || 80) - 1))
  }

  /** Prints a line that stays. */
  say = (text: string): void => {
    this.clear()
    this.stream.write(`${plainText(text, 2000)}\n`)
  }

  /** Erases the line. Call it before printing anything else; a later `update` draws it again. */
  clear(): void {
    if (Number.isFinite(this.drawnAt)) this.stream.write(CLEAR_LINE)
    this.drawnAt = Number.NEGATIVE_INFINITY
  }
}

function bar(fraction: number): string {
  const filled = '█'.repeat(Math.round(fraction * BAR_WIDTH))
  return `${filled.padEnd(BAR_WIDTH, '░')} ${String(Math.floor(fraction * 100)).padStart(3)}%`
}
