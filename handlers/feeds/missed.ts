import type { Feed } from '../../src/doors/feed/feed.js'
import { AskedRelays } from '../../src/people/asked-relays.js'
import { DAY, HOUR } from '../../src/runtime/clock.js'
import { notesSeenElsewhere } from '../../src/store/feeds/sightings.js'

/** The week is read in steps, since the first mostly fills a page. */
const AGES = [6 * HOUR, DAY, 3 * DAY, 7 * DAY]

export const missed: Feed = {
  name: 'missed',
  title: 'Notes you missed',
  about: 'What the people you follow wrote this week on relays that your app does not ask.',

  async *list(sql, { user, at }) {
    if (user.relays.length === 0) return
    const asked = await AskedRelays.by(sql, user.relays)
    let until = at
    for (const age of AGES) {
      const notes = await notesSeenElsewhere(sql, user.follows, { since: at - age, until }, asked.forEveryAuthor)
      yield* await asked.lacking(notes)
      until = at - age - 1
    }
  },
}
