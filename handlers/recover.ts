import { npubEncode } from 'nostr-tools/nip19'
import { z } from 'zod'
import { kindClass, type NostrEvent } from '../src/nostr/event.js'
import { Problem } from '../src/runtime/problem.js'
import { bullets, count, plural, utcTime } from '../src/runtime/wording.js'
import { type Version, versionSchema } from '../src/shapes/backup.js'
import type { Person } from '../src/shapes/person.js'
import { typedEventId, typedInteger, typedTime } from '../src/shapes/typed-input.js'
import { eventsById } from '../src/store/archive/events.js'
import { visibleIds } from '../src/store/archive/visibility.js'
import { type Abilities, defineJob, fewer, nextOffsetSchema, personInput } from './define.js'

const eventSchema = z.object({
  ...{ id: z.string(), pubkey: z.string(), created_at: z.int(), kind: z.int() },
  ...{ tags: z.array(z.array(z.string())), content: z.string(), sig: z.string() },
})

/** How many versions stay listed beside an event that needs the room. */
const FEW = 10
/** By kind: what it is called, and what it holds. */
const NAMES: Record<number, [string, string]> = {
  0: ['profile', 'field'],
  3: ['follow list', 'follow'],
  10002: ['relay list', 'relay'],
}

function refuseOthers({ customer, input }: { customer: string; input?: Person }): void {
  if (input && input.pubkey !== customer) {
    throw new Problem('restricted', 'old versions go only to their author; sign the request with that key')
  }
}

async function ownVersion({ db }: Abilities, author: string, id: string): Promise<NostrEvent> {
  const visible = await visibleIds(db.sql, [id], { pubkeys: [author], oldVersions: 'own' })
  const [event] = await eventsById(db.sql, visible)
  if (event?.pubkey === author && kindClass(event.kind) === 'replaceable') return event
  throw new Problem('not-found', 'param id: the archive has no such version of yours; ask without id for the list')
}

export const recover = defineJob({
  name: 'recover',
  kind: 5771,
  about: 'Lists your earlier follow lists, profiles or relay lists, and hands one back for you to sign anew.',
  lane: 'check',
  input: personInput('none, or your own public key'),
  params: z.object({
    kind: typedInteger(0, 65_535)
      .refine(
        (kind) => kindClass(kind) === 'replaceable',
        'write 3 (follows), 0 (profile), or a list from 10000 to 19999',
      )
      .default(3)
      .describe('3 for follow lists, 0 for profiles, 10002 for relay lists'),
    id: typedEventId.optional().describe('The version to hand back'),
    until: typedTime.optional().describe('List only versions up to this time'),
    offset: typedInteger(0, 1_000_000).default(0).describe('With id: the first tag of the part to hand back'),
  }),
  result: z.object({
    versions: z.array(versionSchema).describe('Newest first'),
    nextUntil: z.int().optional().describe('There are older versions: the until to ask for next'),
    event: eventSchema.optional().describe('As you signed it then. Give it a new date and sign it again'),
    part: eventSchema.optional().describe('In place of an event that does not fit: it with only some of its tags'),
    nextOffset: nextOffsetSchema,
  }),

  async precheck(call, abilities) {
    refuseOthers(call)
    if (call.params.id) await ownVersion(abilities, call.customer, call.params.id)
  },

  async run(call, abilities) {
    refuseOthers(call)
    const { customer, input: person = { pubkey: customer, hints: [] }, isPrivate, mayDial, signal } = call
    const { kind, id, until, offset } = call.params
    const event = id ? await ownVersion(abilities, customer, id) : undefined
    if (!event && until === undefined) {
      await abilities.backups.seekVersions(kind, { person, customer, isPrivate, mayDial, signal })
    }
    const listed = await abilities.backups.versions(customer, event?.kind ?? kind, until)
    return event && offset > 0
      ? { ...listed, part: { ...event, tags: event.tags.slice(offset) } }
      : { ...listed, event }
  },

  // A cut list is never called `event`: signing it would lose the rest.
  shrink({ versions, event, part = event, ...rest }, { offset }) {
    if (versions.length > FEW) {
      const nextUntil = versions[FEW]?.createdAt
      return { ...rest, versions: versions.slice(0, FEW), nextUntil, ...(event ? { event } : { part }) }
    }
    const kept = fewer(part?.tags.length ?? 0)
    if (!part || kept === 0) return undefined
    return { ...rest, versions, part: { ...part, tags: part.tags.slice(0, kept) }, nextOffset: offset + kept }
  },

  example: ['recover', 'find your earlier follow lists'],
  say({ versions }, { customer, params, pageUrl }) {
    const [list, entry] = NAMES[versions[0]?.kind ?? params.kind] ?? ['list', 'item']
    if (versions.length === 0) return [`I found no ${list} of yours, in my archive or on your relays.`]
    const line = ({ createdAt, entries, added, removed }: Version): string =>
      `${utcTime(createdAt)}: ${plural(entries, entry)} (+${count(added)}, -${count(removed)})`
    const where = pageUrl ? `at ${pageUrl}#/backup?person=${npubEncode(customer)}` : "on this bot's status page"
    return [
      `I have ${plural(versions.length, 'version')} of your ${list}:`,
      ...bullets(versions.map(line)),
      versions.length > 1 && `To go back to one, you have to sign it yourself, ${where}`,
    ]
  },
})
