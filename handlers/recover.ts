import { z } from 'zod'
import type { Lines, Reader } from '../src/jobs/job.js'
import { kindClass, type NostrEvent } from '../src/nostr/event.js'
import { namesOf } from '../src/nostr/list-changes.js'
import { versionBeforeWipe } from '../src/nostr/wipes.js'
import { listVersions, ownVersion } from '../src/people/list-versions.js'
import { howToBringBack } from '../src/people/page-links.js'
import { Problem } from '../src/runtime/problem.js'
import { bullets, count, plural, relayName, sizeText, utcTime } from '../src/runtime/wording.js'
import { eventSchema, unreadSchema, type Version, versionSchema } from '../src/shapes/backup.js'
import type { Person } from '../src/shapes/person.js'
import { typedEventId, typedInteger, typedTime } from '../src/shapes/typed-input.js'
import { defineJob, fewer, nextOffsetSchema, personInput, relayParam } from './define.js'

/** How many versions stay listed beside an event that needs the room. */
const FEW = 10
const MAX_UNREAD = 10
/** The characters of an event's JSON that are tried first in one result. */
const TEXT_LENGTH = 40_000

const result = z.object({
  versions: z.array(versionSchema).describe('Newest first'),
  nextUntil: z.int().optional().describe('There are older versions: the until to ask for next'),
  unread: unreadSchema,
  event: eventSchema.optional().describe('As you signed it then. Give it a new date and sign it again'),
  part: eventSchema.optional().describe('In place of an event that does not fit: it with only some of its tags'),
  nextOffset: nextOffsetSchema,
  text: z.string().optional().describe("Where not even a part fits, or with from: a piece of the event's JSON"),
  nextFrom: z.int().optional().describe('The text goes on: the from to ask for next'),
})

function refuseOthers({ customer, input }: { customer: string; input?: Person }): void {
  if (input && input.pubkey !== customer) {
    throw new Problem('restricted', 'old versions go only to their author; sign the request with that key')
  }
}

function textOf(event: NostrEvent, from: number): { text: string; nextFrom?: number } {
  const [json, end] = [JSON.stringify(event), from + TEXT_LENGTH]
  return { text: json.slice(from, end), nextFrom: end < json.length ? end : undefined }
}

function versionLine({ kind, createdAt, entries, privateBytes, added, removed }: Version): string {
  const hidden = privateBytes ? ` and ${sizeText(privateBytes)} of private entries` : ''
  return `${utcTime(createdAt)}: ${plural(entries, namesOf(kind).entry)}${hidden} (+${count(added)}, -${count(removed)})`
}

function chosenLines(chosen: Version, [current]: Version[], { customer, pageUrl }: Reader<unknown>): Lines {
  return [
    `That version of your ${namesOf(chosen.kind).list} is from ${versionLine(chosen)}.`,
    chosen === current ? 'It is the one in force.' : current && `The one in force is from ${versionLine(current)}.`,
    chosen !== current && howToBringBack(pageUrl, customer, chosen.id),
  ]
}

function listLines(versions: Version[], kind: number, { customer, pageUrl }: Reader<unknown>): Lines {
  const beforeWipe = versionBeforeWipe(versions)
  const offered = beforeWipe ?? versions[1]
  return [
    `I have ${plural(versions.length, 'version')} of your ${namesOf(kind).list}:`,
    ...bullets(versions.map(versionLine)),
    offered &&
      `${beforeWipe ? 'It looks wiped. The last before that' : 'The one before the newest'} is from ${versionLine(offered)}.`,
    offered && howToBringBack(pageUrl, customer, offered.id),
  ]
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
    from: typedInteger(0, 100_000_000)
      .optional()
      .describe("With id: hand back the event's JSON from this character on"),
    relay: relayParam,
  }),
  result,

  async precheck(call, { db }) {
    refuseOthers(call)
    if (call.params.id) await ownVersion(db.sql, { author: call.customer, isPrivate: true }, call.params.id)
  },

  async run(call, { backups, db }) {
    refuseOthers(call)
    const { customer, input: person = { pubkey: customer, hints: [] }, isPrivate, mayDial, signal } = call
    const { kind, id, until, offset, from, relay: also } = call.params
    const asker = { author: customer, isPrivate }
    if (!id) {
      const search = { person, customer, standing: call.standing, also, isPrivate, mayDial, signal }
      const unread = until === undefined ? (await backups.seekVersions(kind, search)).slice(0, MAX_UNREAD) : []
      return { ...(await listVersions(db.sql, asker, kind, until)), unread: unread.length > 0 ? unread : undefined }
    }
    const event = await ownVersion(db.sql, asker, id)
    const listed = await listVersions(db.sql, asker, event.kind, until)
    if (from !== undefined) return { ...listed, ...textOf(event, from) }
    return offset > 0 ? { ...listed, part: { ...event, tags: event.tags.slice(offset) } } : { ...listed, event }
  },

  // A cut list is never called `event`: signing it would lose the rest.
  shrink({ versions, event, part = event, text, ...rest }, { offset, from = 0 }) {
    if (versions.length > FEW) {
      const nextUntil = versions[FEW]?.createdAt
      return { ...rest, versions: versions.slice(0, FEW), nextUntil, ...(event ? { event } : { part, text }) }
    }
    if (text) {
      const length = fewer(text.length)
      return length > 0 ? { ...rest, versions, text: text.slice(0, length), nextFrom: from + length } : undefined
    }
    if (!part) return undefined
    // What does not fit is the content, such as a mute list's private entries, or one tag.
    const isBeyondParts = offset === 0 && event && Buffer.byteLength(JSON.stringify(event.content)) > TEXT_LENGTH / 2
    const kept = fewer(part.tags.length)
    if (isBeyondParts || (event && kept === 0)) return { ...rest, versions, ...textOf(part, 0) }
    return kept > 0
      ? { ...rest, versions, part: { ...part, tags: part.tags.slice(0, kept) }, nextOffset: offset + kept }
      : undefined
  },

  example: ['recover', 'find your earlier follow lists'],
  say({ versions, unread = [], event }, reader) {
    const { id, kind } = reader.params
    const chosen = id && versions.find((version) => version.id === id)
    if (chosen) return chosenLines(chosen, versions, reader)
    if (event)
      return [
        `That version is from ${utcTime(event.created_at)}.`,
        howToBringBack(reader.pageUrl, event.pubkey, event.id),
      ]
    const none =
      unread.length > 0
        ? `I have no ${namesOf(kind).list} of yours so far.`
        : `I found no ${namesOf(kind).list} of yours, in my archive or on the relays that I know you by. To name one: recover relay=relay.example.com`
    return [
      ...(versions[0] ? listLines(versions, versions[0].kind, reader) : [none]),
      unread.length > 0 && 'I could not read these, which may hold another:',
      ...bullets(
        unread.map(({ url, reason }) => `${relayName(url)}: ${reason}`),
        3,
      ),
    ]
  },
})
