import { addressOf, type NostrEvent } from '../../../nostr/event.js'
import { hasRightId, hasRightSignature } from '../../../nostr/verify.js'
import { plural } from '../../../runtime/wording.js'
import { checkFields } from './field-checks.js'
import { byAbsence, type Finding, type Findings, fail, pass, unknown, warn } from './findings.js'
import type { Answer, Asking } from './interview.js'
import { repeated } from './repetition.js'
import { isServed, NO_SAMPLE, SAMPLE_SIZE, type Sample, unanswered } from './sample.js'

const LIMIT = 10

/** Judges the answer to a request for the sample. */
type Judge = (asked: object, answer: Answer) => Finding

const judgeEose: Judge = (asked, answer) => {
  if (answer.end === 'answered') return pass('Stored events end with EOSE.')
  if (answer.end !== 'silent' || answer.events.length === 0) return unanswered(asked, answer)
  return warn(asked, 'events came, but no EOSE in time', 'Send EOSE after the stored events, or clients wait for ever')
}

const judgeOrder: Judge = (asked, { events }) => {
  const dates = events.map(({ created_at }) => created_at)
  if (new Set(dates).size < 2) return NO_SAMPLE
  const place = dates.findIndex((date, index) => date > (dates[index - 1] ?? Infinity))
  if (place < 0) return pass(`${dates.length} events came newest first.`)
  return warn(
    asked,
    `an event of ${dates[place]} came after one of ${dates[place - 1]}`,
    'Send stored events newest first',
  )
}

/** Libraries disagree on how control characters are escaped for the id, which is no fault of the relay. */
const isPlainText = (event: NostrEvent): boolean => !/\\u(?:00[01]|d[89a-f])/.test(JSON.stringify(event))

const judgeSignatures: Judge = (asked, answer) => {
  const events = answer.events.filter(isPlainText)
  if (events.length === 0) return NO_SAMPLE
  const forged = events.filter((event) => !hasRightId(event) || !hasRightSignature(event))
  if (!forged[0]) return pass(`The ids and signatures of ${plural(events.length, 'event')} are right.`)
  return fail(
    asked,
    `${plural(forged.length, 'event')} came with a wrong id or signature, such as ${forged[0].id}`,
    'Verify every event before it is stored, imports too, and serve it unchanged',
  )
}

async function tryLimit(relay: Asking, { scope, answer, lasting }: Sample): Promise<Finding> {
  const filter = { ...scope, limit: 2 }
  if (answer.events.length <= filter.limit) return NO_SAMPLE
  const got = await relay.read(filter)
  if (!isServed(got)) return unanswered(filter, got)
  const { length } = got.events
  if (length > filter.limit) return warn(filter, `${length} or more came`, 'Send no more stored events than the limit')
  if (length === 0) return unknown(`Nothing came for ${JSON.stringify(filter)}; the newest events may be withheld.`)
  const newest = Math.max(...got.events.map(({ created_at }) => created_at))
  if (newest >= (lasting[1]?.created_at ?? 0)) return pass('A limit of 2 got the newest events, and no more.')
  // The newer ones may have been deleted since the sample.
  const { events } = await relay.read({ ...scope, limit: SAMPLE_SIZE })
  if (events.filter(({ created_at }) => created_at > newest).length < filter.limit) return NO_SAMPLE
  const change = 'Sort newest first before applying the limit'
  return byAbsence(fail(filter, 'older events came than the newest that it holds', change))
}

/** Each of two events is asked for by a filter of its own, in one request. */
async function tryFilters(relay: Asking, { scope, lasting }: Sample): Promise<Finding> {
  const ids = lasting.slice(0, 2).map(({ id }) => id)
  const foundIn = ({ events }: Answer): number => ids.filter((id) => events.some((event) => event.id === id)).length
  const filters = ids.map((id) => ({ ...scope, ids: [id], limit: LIMIT }))
  const got = await relay.read(...filters)
  if (!isServed(got)) return unanswered(filters, got)
  if (foundIn(got) === 2) return pass('Two filters in one request got the events of both.')
  if (foundIn(await relay.read({ ...scope, ids, limit: LIMIT })) < 2) return NO_SAMPLE
  const came = `${foundIn(got)} of the 2 events came, though one filter with both ids got both`
  const change = 'Serve what matches any one of the filters of a request'
  // With neither, it has declined the request rather than misread it.
  return byAbsence((foundIn(got) === 1 ? fail : warn)(filters, came, change))
}

async function checkReplaceable(relay: Asking, { answer }: Sample): Promise<Finding> {
  const lists = { kinds: [0, 3, 10002], limit: SAMPLE_SIZE }
  const known = [...answer.events, ...(await relay.read(lists)).events].filter((event) => addressOf(event))
  const doubled = known.find((event) =>
    known.some((other) => other.id !== event.id && addressOf(other) === addressOf(event)),
  )
  const chosen = doubled ?? known[0]
  if (!chosen) return unknown('The relay showed no replaceable event.')
  // In one answer, since a version may have been replaced between two.
  const filter = { kinds: [chosen.kind], authors: [chosen.pubkey], limit: SAMPLE_SIZE }
  return repeated(relay, async () => {
    const got = await relay.read(filter)
    if (!isServed(got)) return unanswered(filter, got)
    const { size } = new Set(got.events.flatMap((event) => (addressOf(event) === addressOf(chosen) ? event.id : [])))
    if (size === 0) return NO_SAMPLE
    if (size === 1) return pass('No replaceable event came in two versions.')
    return warn(filter, `${size} versions of one event came`, 'Serve only the newest version of a replaceable event')
  })
}

/** NIP-01's reading, tried with the relay's own events. */
export async function checkReading(relay: Asking, sample: Sample): Promise<Findings> {
  const asked = { ...sample.scope, limit: SAMPLE_SIZE }
  const bySample = (judge: Judge): Promise<Finding> =>
    repeated(relay, async () => judge(asked, await relay.read(asked)), judge(asked, sample.answer))
  const first = {
    eose: await bySample(judgeEose),
    order: await bySample(judgeOrder),
    signatures: await bySample(judgeSignatures),
  }
  if (!isServed(sample.answer)) return first
  const limit = await repeated(relay, () => tryLimit(relay, sample))
  const fields = await checkFields(relay, sample)
  const filters =
    sample.lasting.length < 2
      ? NO_SAMPLE
      : fields.ids?.outcome === 'pass'
        ? await repeated(relay, () => tryFilters(relay, sample))
        : unknown('It needs the ids filter to work.')
  return { ...first, limit, ...fields, filters, replaceable: await checkReplaceable(relay, sample) }
}
