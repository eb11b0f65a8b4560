import { percent, plural, span } from '../runtime/wording.js'
import type { RelayFacts } from './relay-facts.js'

// Apart from the schema, so that the status page can use it without loading zod.

export interface WordedFact {
  name: keyof RelayFacts
  figure: string
  /** Follows the figure. */
  meaning: string
  /** Such as `500 events`. */
  sample: string
  measuredAt: number
}

/** The facts that are known, in the same words on the page, in a message and in a terminal. */
export function wordFacts({ retention, unique, ranked, delay }: RelayFacts): WordedFact[] {
  const worded = (
    name: WordedFact['name'],
    of: { sample: number; measuredAt: number },
    figure: string,
    meaning: string,
  ): WordedFact => ({
    name,
    figure,
    meaning,
    sample: plural(of.sample, name === 'delay' ? 'note' : 'event'),
    measuredAt: of.measuredAt,
  })
  return [
    retention &&
      worded(
        'retention',
        retention,
        `${span(retention.seconds)}${retention.isLowerBound ? ' or more' : ''}`,
        'is how far back its events go',
      ),
    unique &&
      worded(
        'unique',
        unique,
        percent(unique.share),
        `of its events are nowhere else, in ${plural(unique.otherRelays, 'relay')} read`,
      ),
    ranked && worded('ranked', ranked, percent(ranked.share), 'of its events come from ranked people'),
    delay &&
      worded(
        'delay',
        delay,
        delay.seconds < 1 ? 'Under a second' : span(delay.seconds),
        'is how soon it has a new note',
      ),
  ].filter((fact) => fact !== null)
}
