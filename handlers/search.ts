import { z } from 'zod'
import { PROFILE, TEXT_KINDS } from '../src/nostr/search/document.js'
import { gistOf } from '../src/nostr/search/gist.js'
import { MAX_SEARCH_LENGTH } from '../src/nostr/search/query.js'
import { utcDay } from '../src/runtime/wording.js'
import { defineJob, inputValues } from './define.js'

const SHOWN = { people: 3, notes: 5, characters: 120 }
const HINT = 'write what to look for, such as: search sourdough starter'

const gist = z.object({ title: z.string(), address: z.string(), text: z.string(), pointer: z.string() })

/** Only for direct messages. Programs have the own relay and GET /archive/search. */
export const search = defineJob({
  name: 'search',
  kind: 5302,
  about: 'Finds people and notes in the archive.',
  lane: 'quick',
  takesText: true,
  input: inputValues(
    z
      .tuple([z.string().min(1, HINT).max(MAX_SEARCH_LENGTH, `write ${MAX_SEARCH_LENGTH} characters at most`)], HINT)
      .transform(([text]) => text),
    'the words to look for',
  ),
  params: z.object({}),
  result: z.object({ people: z.array(gist), notes: z.array(gist.extend({ createdAt: z.int() })) }),

  async run({ input: text, customer, signal }, { search }) {
    const asker = { party: customer, signal }
    const people = await search.find({ text, kinds: new Set([PROFILE]), limit: SHOWN.people }, asker)
    const notes = await search.find({ text, kinds: new Set(TEXT_KINDS), limit: SHOWN.notes }, asker)
    return {
      people: people.map((event) => gistOf(event, SHOWN.characters)),
      notes: notes.map((event) => ({ ...gistOf(event, SHOWN.characters), createdAt: event.created_at })),
    }
  },

  example: ['search sourdough starter', 'people and notes that match'],

  say: ({ people, notes }) => [
    people.length + notes.length === 0 && 'My archive has nothing that matches that.',
    people.length > 0 && 'People:',
    ...people.flatMap(({ title, pointer }) => [`• ${title || 'Someone with no name'}`, `   nostr:${pointer}`]),
    people.length > 0 && notes.length > 0 && '',
    notes.length > 0 && 'Notes:',
    ...notes.flatMap(({ title, text, createdAt, pointer }) => [
      `• ${utcDay(createdAt)}: “${title || text}”`,
      `   nostr:${pointer}`,
    ]),
  ],
})
