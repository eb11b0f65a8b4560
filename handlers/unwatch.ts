import { z } from 'zod'
import { pause } from '../src/runtime/clock.js'
import { bullets, relayName } from '../src/runtime/wording.js'
import { typedRelayUrl } from '../src/shapes/typed-input.js'
import { endAlerts, isWatchBeginning } from '../src/store/jobs/watches.js'
import { defineJob, inputValues } from './define.js'

const MAX_RELAYS = 100
const PATIENCE = { tries: 120, ms: 500 }

/** Only for direct messages, in which one cannot send the kind 5 that ends a watch. */
export const unwatch = defineJob({
  name: 'unwatch',
  kind: 5,
  about: 'Ends alerts by direct message.',
  lane: 'check',
  input: inputValues(z.array(typedRelayUrl).max(MAX_RELAYS), 'relays, or none for all'),
  maxRelays: MAX_RELAYS,
  params: z.object({}),
  result: z.object({ ended: z.array(z.string()), watching: z.array(z.string()) }),

  async run({ id, customer, input: urls, signal }, { db }) {
    // A watch that was asked for a moment ago is meant too.
    for (let tries = 0; tries < PATIENCE.tries && (await isWatchBeginning(db.sql, id)); tries++) {
      await pause(PATIENCE.ms, signal)
      signal.throwIfAborted()
    }
    return endAlerts(db.sql, { id, customer }, urls.length > 0 ? urls : undefined)
  },

  say: ({ ended, watching }) => [
    ended.length > 0
      ? 'I have stopped watching:'
      : `I am not watching ${watching.length > 0 ? 'that' : 'anything'} for you.`,
    ...bullets(ended.map(relayName), 10),
    watching.length > 0 && 'I still watch:',
    ...bullets(watching.map(relayName), 10),
  ],
})
