// A person by their key, or by a NIP-05 address that a customer gave.
import { nprofileEncode } from 'nostr-tools/nip19'
import { z } from 'zod'
import type { Dialer } from '../net/dialer.js'
import type { JobInput } from '../nostr/job-request.js'
import { Problem } from '../runtime/problem.js'
import { type Person, typedPerson } from '../shapes/person.js'
import { type Search, validUrls } from './list-search.js'
import { lookUpNip05, type Nip05Address, readNip05 } from './nip05.js'

const MAX_ADDRESSES = 10
/** An nprofile holds no longer one. */
const MAX_HINT_LENGTH = 200
const HINT = 'write a person as an npub, an nprofile, 64 hex digits or an address such as name@example.com'

export const typedPersonOrAddress: z.ZodType<Person | Nip05Address, string> = z
  .string(HINT)
  .transform((text, context) => {
    const named = readNip05(text) ?? typedPerson.safeParse(text).data
    if (!named) context.addIssue(HINT)
    return named ?? z.NEVER
  })

export async function lookUpPerson(dialer: Dialer, named: Person | Nip05Address, search: Search): Promise<Person> {
  if ('pubkey' in named) return named
  if (!search.mayDial(named.url)) {
    throw new Problem('rate-limited', `too many jobs are aimed at ${new URL(named.url).host}; try again in a minute`)
  }
  return lookUpNip05(dialer, named, { trusted: false, signal: search.signal })
}

/** A job's inputs, with an nprofile in the place of each NIP-05 address. */
export function withKeysForAddresses(dialer: Dialer, inputs: JobInput[], search: Search): Promise<JobInput[]> {
  if (inputs.filter(({ value }) => readNip05(value)).length > MAX_ADDRESSES) {
    throw new Problem('invalid', `give at most ${MAX_ADDRESSES} NIP-05 addresses`)
  }
  const withKey = async (input: JobInput): Promise<JobInput> => {
    const address = readNip05(input.value)
    if (!address) return input
    const { pubkey, hints } = await lookUpPerson(dialer, address, search)
    const relays = validUrls(hints).filter(({ length }) => length <= MAX_HINT_LENGTH)
    return { ...input, value: nprofileEncode({ pubkey, relays }) }
  }
  return Promise.all(inputs.map(withKey))
}
