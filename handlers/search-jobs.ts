// Search by the two NIP-90 kinds that are registered for it.
import { z } from 'zod'
import { publicRelayUrl } from '../src/config/public-relay.js'
import { PROFILE, TEXT_KINDS } from '../src/nostr/search/document.js'
import { MAX_SEARCH_LENGTH } from '../src/nostr/search/query.js'
import { Problem } from '../src/runtime/problem.js'
import { parseJson } from '../src/runtime/text.js'
import { maxResults, shorterList, tagListSchema, tagsFor } from '../src/shapes/tag-list.js'
import { typedList, typedPubkey, typedTime } from '../src/shapes/typed-input.js'
import { type Abilities, defineJob, inputValues } from './define.js'

const MAX_USERS = 1000
const HINT = 'give the words to look for'

const text = inputValues(
  z
    .array(z.string())
    .transform((values) => values.join(' ').trim())
    .pipe(z.string().min(1, HINT).max(MAX_SEARCH_LENGTH, `write ${MAX_SEARCH_LENGTH} characters at most`)),
  'the words to look for',
)

/** The registry writes them as a JSON list of `p` tags. A plain list of keys is taken too. */
function keysIn(value: unknown): unknown {
  const list = typeof value === 'string' ? parseJson(value) : undefined
  if (!Array.isArray(list)) return value
  return list.length > 0 ? list.map((item) => (Array.isArray(item) ? item[1] : item)) : undefined
}

function refuseWhileOff(_: unknown, { config }: Abilities): void {
  if (!config.search.enabled) throw new Problem('blocked', 'search is turned off on this bot')
}

export const searchNotes = defineJob({
  name: 'search-notes',
  kind: 5302,
  about: 'Finds notes and articles in the archive by their words.',
  lane: 'quick',
  takesText: true,
  input: text,
  params: z.object({
    users: z
      .preprocess(keysIn, typedList(typedPubkey, MAX_USERS).optional())
      .optional()
      .describe('Only by these: a JSON list of p tags'),
    since: typedTime.optional().describe('Inclusive'),
    until: typedTime.optional().describe('Inclusive'),
    max_results: maxResults(50),
  }),
  result: tagListSchema,
  precheck: refuseWhileOff,

  async run({ input, params: { users, since, until, max_results }, customer, signal }, { config, search }) {
    const authors = users && new Set(users)
    const wanted = { text: input, kinds: new Set(TEXT_KINDS), authors, since, until, limit: max_results }
    const ids = (await search.find(wanted, { party: customer, signal })).map(({ id }) => id)
    return tagsFor('e', ids, publicRelayUrl(config))
  },

  shrink: shorterList,
})

export const searchPeople = defineJob({
  name: 'search-people',
  kind: 5303,
  about: 'Finds people in the archive by their names, with real ones before their impersonators.',
  lane: 'quick',
  takesText: true,
  input: text,
  params: z.object({ max_results: maxResults(50) }),
  result: tagListSchema,
  precheck: refuseWhileOff,

  async run({ input, params, customer, signal }, { config, search }) {
    const wanted = { text: input, kinds: new Set([PROFILE]), limit: params.max_results }
    const keys = (await search.find(wanted, { party: customer, signal })).map(({ pubkey }) => pubkey)
    return tagsFor('p', keys, publicRelayUrl(config))
  },

  shrink: shorterList,
})
