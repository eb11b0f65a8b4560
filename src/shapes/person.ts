import { decode } from 'nostr-tools/nip19'
import { z } from 'zod'
import { typedPubkey } from './typed-input.js'

const MAX_HINTS = 3

export interface Person {
  pubkey: string
  /** Relays that an nprofile names, as they are written there. */
  hints: string[]
}

function hintsIn(text: string): string[] {
  const pointer = /nprofile1\w+/.exec(text.toLowerCase())?.[0]
  const decoded = pointer === undefined ? undefined : decode(pointer)
  return decoded?.type === 'nprofile' ? (decoded.data.relays ?? []).slice(0, MAX_HINTS) : []
}

const HINT = 'write a person as an npub, an nprofile or 64 hex digits'

const MISTYPED = 'that npub or nprofile has a wrong or missing character; copy it again'

/** An npub, nprofile or hex key. The hint quotes nothing back: what was typed may be an nsec. */
export const typedPerson: z.ZodType<Person, string> = z.string(HINT).transform((text, context) => {
  const { data: pubkey } = typedPubkey.safeParse(text)
  if (pubkey !== undefined) return { pubkey, hints: hintsIn(text) }
  context.addIssue(/^\s*(nostr:)?(npub|nprofile)1/i.test(text) ? MISTYPED : HINT)
  return z.NEVER
})

export const leftOutSchema = z
  .array(z.object({ url: z.string(), reason: z.string() }))
  .optional()
  .describe('Relays that a person, event or job in the input named, and that were not used')

export type LeftOut = NonNullable<z.infer<typeof leftOutSchema>>[number]
