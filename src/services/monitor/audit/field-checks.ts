// The fields of a NIP-01 filter, each tried with the relay's own events.
import { type Filter, matchFilter } from 'nostr-tools/filter'
import type { NostrEvent } from '../../../nostr/event.js'
import { plural } from '../../../runtime/wording.js'
import { byAbsence, type Finding, type Findings, fail, pass, warn } from './findings.js'
import type { Asking } from './interview.js'
import { repeated } from './repetition.js'
import { ABSENT, isServed, NO_SAMPLE, SAMPLE_SIZE, type Sample, unanswered } from './sample.js'

const LIMIT = 10

interface Field {
  /** A filter that the event matches. */
  of(event: NostrEvent): Filter | undefined
  /** One that no event matches. */
  absent: Filter
  change: string
}

/** Relays fold the case of some values, and index no long ones. */
const isPlainTag = ([name = '', value = '']: string[]): boolean =>
  /^[a-z]$/.test(name) && /^[a-z0-9-]{1,64}$/.test(value)

const FIELDS = {
  bounds: {
    // A second to either side, since whether the ends are included is a question of its own. `until: 0` is another.
    of: ({ created_at: at }) => (at > 1 ? { since: at - 1, until: at + 1 } : undefined),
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
      const tag = tags.find(isPlainTag)
      return tag && { [`#${tag[0]}`]: tag.slice(1, 2) }
    },
    absent: { '#e': [ABSENT.hex] },
    change: 'Index the first value of each single-letter tag, and serve just the events that have it',
  },
} satisfies Record<string, Field>

/** NIP-26 has a relay match `authors` against the key that delegated, too. */
const matches = (part: Filter, event: NostrEvent): boolean =>
  matchFilter(part, event) ||
  event.tags.some(([name, key = '']) => name === 'delegation' && part.authors?.includes(key))

/** `isHeld` says that the relay has just sent an event that `part` matches. */
async function tryFilter(
  relay: Asking,
  scope: Filter,
  part: Filter,
  change: string,
  isHeld: boolean,
): Promise<Finding> {
  const filter = { ...scope, ...part, limit: LIMIT }
  const got = await relay.read(filter)
  if (!isServed(got)) return unanswered(filter, got)
  const wrong = got.events.filter((event) => !matches(part, event))
  if (wrong[0]) {
    return fail(filter, `${plural(wrong.length, 'event')} came that it does not match, such as ${wrong[0].id}`, change)
  }
  // A relay may decline a filter in this way, and returning what matches is a SHOULD.
  if (isHeld && got.events.length === 0) {
    return byAbsence(warn(filter, 'nothing came, though the relay had just sent an event that matches', change))
  }
  return pass(`${JSON.stringify(part)} got what it matches, and nothing else.`)
}

/** The first trial's finding if all pass, or else that of the first which does not. */
async function allOf(relay: Asking, trials: (false | undefined | (() => Promise<Finding>))[]): Promise<Finding> {
  let first: Finding | undefined
  for (const trial of trials) {
    const finding = trial && (await repeated(relay, trial))
    if (finding && finding.outcome !== 'pass') return finding
    first ??= finding || undefined
  }
  return first ?? NO_SAMPLE
}

function trialsOf(relay: Asking, { scope, lasting, answer }: Sample, field: Field): (() => Promise<Finding>)[] {
  const candidates = lasting.flatMap((event) => field.of(event) ?? [])
  // A filter that the newest event does not match also shows a relay that ignores the field.
  const telling = candidates.filter((filter) => !answer.events.slice(0, 1).some((event) => matchFilter(filter, event)))
  const chosen = telling[Math.min(1, telling.length - 1)] ?? candidates[0]
  if (!chosen) return []
  const parts = telling.length > 0 ? [chosen] : [chosen, field.absent]
  return parts.map((part) => () => tryFilter(relay, scope, part, field.change, part === chosen))
}

/** An event's own second, as `since` and as `until`. A wider range has to get what that does not. */
function endsTrial(relay: Asking, { scope, lasting }: Sample): (() => Promise<Finding>) | undefined {
  const event = lasting.find(({ created_at }) => created_at > 1)
  if (!event) return undefined
  const { id, created_at: at } = event
  const { change } = FIELDS.bounds
  return async () => {
    const filter = { ...scope, since: at, until: at, limit: SAMPLE_SIZE }
    const got = await relay.read(filter)
    if (!isServed(got)) return unanswered(filter, got)
    if (got.events.length > 0) return pass('Both ends of a range are included.')
    const wider = await relay.read({ ...filter, since: at - 1, until: at + 1 })
    if (!wider.events.some((other) => other.id === id)) return NO_SAMPLE
    return byAbsence(
      fail(filter, `nothing came, though a second more to each side got ${id}, of that very second`, change),
    )
  }
}

/** `#E` is another tag than `#e`, and comments (NIP-22) depend on the difference. */
function capitalTrial(relay: Asking, { scope, lasting }: Sample): (() => Promise<Finding>) | undefined {
  const tags = lasting.flatMap((event) => event.tags.filter(isPlainTag))
  const [name, value] = tags.find(([letter]) => letter === 'e') ?? tags[0] ?? []
  if (!name || !value) return undefined
  const change = "Match a tag's name in its own case"
  return () => tryFilter(relay, scope, { [`#${name.toUpperCase()}`]: [value] }, change, false)
}

export async function checkFields(relay: Asking, sample: Sample): Promise<Findings> {
  const check = (field: Field, further?: () => Promise<Finding>): Promise<Finding> =>
    allOf(relay, [...trialsOf(relay, sample, field), further])
  return {
    bounds: await check(FIELDS.bounds, endsTrial(relay, sample)),
    ids: await check(FIELDS.ids),
    authors: await check(FIELDS.authors),
    kinds: await check(FIELDS.kinds),
    tags: await check(FIELDS.tags, capitalTrial(relay, sample)),
  }
}
