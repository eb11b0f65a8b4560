import { type Filter, matchFilter } from 'nostr-tools/filter'
import { addressOf, type NostrEvent } from '../../../nostr/event.js'
import { hasRightId, hasRightSignature } from '../../../nostr/verify.js'
import { plural } from '../../../runtime/wording.js'
import { type Finding, type Findings, fail, pass, unknown } from './findings.js'
import type { Asking } from './interview.js'
import { isServed, NO_SAMPLE, SAMPLE_SIZE, type Sample, unanswered } from './sample.js'

const LIMIT = 10
/** Nobody has this key, id or kind. */
const ABSENT = { hex: 'f'.repeat(64), kind: 39_166 }

/** One field of a filter: how to make it match an event, and how to make it match none. */
interface Field {
  of(event: NostrEvent): Filter | undefined
  absent: Filter
  change: string
}

const FIELDS = {
  bounds: {
    // `until: 0` is a fault of its own kind.
    of: ({ created_at: at }) => (at > 0 ? { since: at, until: at } : undefined),
    absent: { since: 1, until: 1 },
    change: 'Serve just the events with since <= created_at <= until, both ends included',
  },
  ids: {
    of: ({ id }) => ({ ids: [id] }),
    absent: { ids: [ABSENT.hex] },
    change: 'Serve just the events with those ids',
  },
  authors: {
    of: ({ pubkey }) => ({ authors: [pubkey] }),
    absent: { authors: [ABSENT.hex] },
    change: 'Serve just the events of those authors',
  },
  kinds: {
    of: ({ kind }) => ({ kinds: [kind] }),
    absent: { kinds: [ABSENT.kind] },
    change: 'Serve just the events of those kinds',
  },
  tags: {
    of({ tags }) {
      // Relays fold the case of some values, and index no long ones.
      const tag = tags.find(([name = '', value = '']) => /^[a-z]$/.test(name) && /^[a-z0-9-]{1,64}$/.test(value))
      return tag && { [`#${tag[0]}`]: tag.slice(1, 2) }
    },
    absent: { '#e': [ABSENT.hex] },
    change: 'Index the first value of each single-letter tag, and serve just the events that have it',
  },
} satisfies Record<string, Field>

/** Reads, and reads once more if nothing came: one query that fails inside a relay looks like an empty answer. */
async function readHeld(relay: Asking, ...filters: Filter[]): ReturnType<Asking['read']> {
  const answer = await relay.read(...filters)
  return answer.end === 'answered' && answer.events.length === 0 ? relay.read(...filters) : answer
}

async function checkField(relay: Asking, { scope, lasting, answer }: Sample, field: Field): Promise<Finding> {
  const candidates = lasting.flatMap((event) => field.of(event) ?? [])
  // A filter that the newest event does not match also shows a relay that ignores the field.
  const telling = candidates.filter((filter) => !answer.events.slice(0, 1).some((event) => matchFilter(filter, event)))
  const chosen = telling[Math.min(1, telling.length - 1)] ?? candidates[0]
  if (!chosen) return NO_SAMPLE
  for (const part of telling.length > 0 ? [chosen] : [chosen, field.absent]) {
    const filter = { ...scope, ...part, limit: LIMIT }
    const got = await (part === chosen ? readHeld(relay, filter) : relay.read(filter))
    if (!isServed(got)) return unanswered(filter, got)
    const wrong = got.events.filter((event) => !matchFilter(part, event))
    if (wrong[0]) {
      const came = `${plural(wrong.length, 'event')} came that it does not match, such as ${wrong[0].id}`
      return fail(filter, came, field.change)
    }
    if (part === chosen && got.events.length === 0) {
      return fail(filter, 'nothing came, though the relay had just sent an event that matches', field.change)
    }
  }
  return pass(`${JSON.stringify(chosen)} got what it matches, and nothing else.`)
}

function judgeEose({ scope, answer }: Sample): Finding {
  const filter = { ...scope, limit: SAMPLE_SIZE }
  if (answer.end === 'answered') return pass('Stored events end with EOSE.')
  if (answer.end !== 'silent' || answer.events.length === 0) return unanswered(filter, answer)
  return fail(filter, 'events came, but no EOSE', 'Send EOSE after the stored events, or clients wait for ever')
}

function judgeOrder({ scope, answer: { events } }: Sample): Finding {
  const dates = events.map(({ created_at }) => created_at)
  if (new Set(dates).size < 2) return NO_SAMPLE
  const place = dates.findIndex((date, index) => date > (dates[index - 1] ?? Infinity))
  if (place < 0) return pass(`${dates.length} events came newest first.`)
  const came = `an event of ${dates[place]} came after one of ${dates[place - 1]}`
  return fail({ ...scope, limit: SAMPLE_SIZE }, came, 'Send stored events newest first')
}

async function checkLimit(relay: Asking, { scope, answer, lasting }: Sample): Promise<Finding> {
  const filter = { ...scope, limit: 2 }
  if (answer.events.length <= filter.limit) return NO_SAMPLE
  const got = await relay.read(filter)
  if (!isServed(got)) return unanswered(filter, got)
  const { length } = got.events
  if (length > filter.limit) return fail(filter, `${length} or more came`, 'Send no more stored events than the limit')
  if (length === 0) return unknown(`Nothing came for ${JSON.stringify(filter)}; the newest events may be withheld.`)
  const newest = Math.max(...got.events.map(({ created_at }) => created_at))
  if (newest >= (lasting[1]?.created_at ?? 0)) return pass('A limit of 2 got the newest events, and no more.')
  return fail(filter, 'older events came than the newest that it holds', 'Sort newest first before applying the limit')
}

async function checkFilters(relay: Asking, { scope, lasting }: Sample, ids: Finding): Promise<Finding> {
  if (lasting.length < 2) return NO_SAMPLE
  if (ids.outcome !== 'pass') return unknown('It needs the ids filter to work.')
  const wanted = lasting.slice(0, 2)
  const filters = wanted.map(({ id }) => ({ ...scope, ids: [id], limit: LIMIT }))
  const got = await readHeld(relay, ...filters)
  if (!isServed(got)) return unanswered(filters, got)
  const found = wanted.filter(({ id }) => got.events.some((event) => event.id === id)).length
  if (found === 2) return pass('Two filters in one request got the events of both.')
  return fail(filters, `${found} of the 2 events came`, 'Serve what matches any one of the filters of a request')
}

function judgeSignatures({ scope, answer }: Sample): Finding {
  // Libraries disagree on how control characters are escaped for the id, which is no fault of the relay.
  const events = answer.events.filter((event) => !/\\u00[01]/.test(JSON.stringify(event)))
  if (events.length === 0) return NO_SAMPLE
  const forged = events.filter((event) => !hasRightId(event) || !hasRightSignature(event))
  if (!forged[0]) return pass(`The ids and signatures of ${plural(events.length, 'event')} are right.`)
  return fail(
    { ...scope, limit: SAMPLE_SIZE },
    `${plural(forged.length, 'event')} came with a wrong id or signature, such as ${forged[0].id}`,
    'Verify every event before it is stored, imports too, and serve it unchanged',
  )
}

async function checkReplaceable(relay: Asking, { answer }: Sample): Promise<Finding> {
  const lists = { kinds: [0, 3, 10002], limit: SAMPLE_SIZE }
  const known = [...answer.events, ...(await relay.read(lists)).events].filter((event) => addressOf(event))
  const repeated = known.find((event) =>
    known.some((other) => other.id !== event.id && addressOf(other) === addressOf(event)),
  )
  const chosen = repeated ?? known[0]
  if (!chosen) return unknown('The relay showed no replaceable event.')
  // In one answer, since a version may have been replaced between two.
  const filter = { kinds: [chosen.kind], authors: [chosen.pubkey], limit: SAMPLE_SIZE }
  const got = await relay.read(filter)
  if (!isServed(got)) return unanswered(filter, got)
  const versions = new Set(got.events.flatMap((event) => (addressOf(event) === addressOf(chosen) ? event.id : []))).size
  if (versions === 0) return NO_SAMPLE
  if (versions === 1) return pass('No replaceable event came in two versions.')
  return fail(filter, `${versions} versions of one event came`, 'Keep only the newest version of a replaceable event')
}

/** NIP-01's reading, tried with the relay's own events. */
export async function checkReading(relay: Asking, sample: Sample): Promise<Findings> {
  const findings: Findings = { eose: judgeEose(sample), order: judgeOrder(sample), signatures: judgeSignatures(sample) }
  if (!isServed(sample.answer)) return findings
  findings.limit = await checkLimit(relay, sample)
  for (const [id, field] of Object.entries(FIELDS)) {
    findings[id as keyof typeof FIELDS] = await checkField(relay, sample, field)
  }
  findings.filters = await checkFilters(relay, sample, findings.ids as Finding)
  findings.replaceable = await checkReplaceable(relay, sample)
  return findings
}
