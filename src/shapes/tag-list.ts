// What the registered NIP-90 kinds for finding things share: the param `max_results`, and a list of tags as the result.
import { z } from 'zod'
import { typedInteger } from './typed-input.js'

/** As many as fit in an event. */
const MOST_RESULTS = 500

/** Apps ask for any number, and would rather have fewer than an error. */
export const maxResults = (usual: number): z.ZodType<number> =>
  typedInteger(1, Number.MAX_SAFE_INTEGER)
    .transform((wanted) => Math.min(wanted, MOST_RESULTS))
    .default(usual)
    .describe(`How many to list; ${MOST_RESULTS} at most`)

export const tagListSchema = z.array(z.array(z.string())).describe('Tags, best first')

export type TagList = z.infer<typeof tagListSchema>

/** `relay` is where the event, or the person's profile, can be fetched. */
export const tagsFor = (name: 'e' | 'p', values: string[], relay: string | undefined): TagList =>
  values.map((value) => (relay ? [name, value, relay] : [name, value]))

/** For a list that does not fit in an event. */
export const shorterList = (tags: TagList): TagList | undefined =>
  tags.length > 0 ? tags.slice(0, Math.floor(tags.length * 0.8)) : undefined
