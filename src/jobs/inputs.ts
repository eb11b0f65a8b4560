import { decode } from 'nostr-tools/nip19'
import { z } from 'zod'
import type { Context } from '../context.js'
import { isHex, type NostrEvent } from '../nostr/event.js'
import type { JobInput } from '../nostr/job-request.js'
import { listedRelays } from '../nostr/relay-list.js'
import { withKeysForAddresses } from '../people/addresses.js'
import { findRelayList, invalidUrls, leftOutAs, MAX_LEFT_OUT, validUrls } from '../people/list-search.js'
import { Problem } from '../runtime/problem.js'
import { withSignal } from '../runtime/signals.js'
import { parseOrRefuse } from '../shapes/parse-or-refuse.js'
import { type LeftOut, typedPerson } from '../shapes/person.js'
import { typedEventId } from '../shapes/typed-input.js'
import { eventsById } from '../store/archive/events.js'
import { visibleIds } from '../store/archive/visibility.js'
import { loadJob } from '../store/jobs/jobs.js'
import type { Answers } from './answers.js'
import type { StoredCall } from './door.js'
import type { Job } from './job.js'

/** A chained request may overtake the one it builds on. */
const UNKNOWN_JOB_PATIENCE_MS = 10_000
const OPEN_JOB_PATIENCE_MS = 3_600_000
const MAX_REFERENCES = 10
const MAX_HINTS = 3
/** What to do about a person who has no relay list. */
const NO_LIST = {
  own: 'name the relays',
  hex: 'if it is the id of a job or an event, say so: job:ID or event:ID',
  other: undefined,
}

const withUrl = z.object({ url: z.string() })
const relaysInResult = z.union([
  z.object({ relays: z.array(withUrl) }).transform(({ relays }) => relays.map(({ url }) => url)),
  z.object({ relay: withUrl }).transform(({ relay }) => [relay.url]),
  z.object({ watching: z.array(z.string()) }).transform(({ watching }) => watching),
  withUrl.transform(({ url }) => [url]),
])

const isReference = ({ type, value }: JobInput): boolean =>
  type === 'event' || type === 'job' || /^(nostr:)?(note|nevent)1\w{50,}$/i.test(value.trim())

const isPerson = (input: JobInput): boolean =>
  !isReference(input) && /^((nostr:)?(npub|nprofile)1\w+|[0-9a-f]{64})$/i.test(input.value.trim())

export interface Resolved {
  inputs: JobInput[]
  /** How many relays were named beyond the most that the job takes. */
  omitted: number
  leftOut: LeftOut[]
}

type Reference = JobInput & { id: string }

function hintsOf({ value, relay }: Reference): string[] {
  const pointer = /nevent1/i.test(value) ? decode(value.trim().toLowerCase().replace('nostr:', '')) : undefined
  return validUrls([relay ?? '', ...((pointer?.type === 'nevent' && pointer.data.relays) || [])]).slice(0, MAX_HINTS)
}

function relaysIn(event: NostrEvent | undefined): string[] {
  if (!event) throw new Problem('not-found', 'the input event was not found; name a relay that has it in the i tag')
  return listedRelays(event)
}

/** Turns NIP-05 addresses into keys; and the people, events and jobs in a job's input into the relays that they name. */
export class RelayInputs {
  constructor(
    private readonly context: Context,
    private readonly answers: Answers,
    /** Whether a relay may be dialled once more. */
    private readonly mayDial: (url: string) => boolean,
  ) {}

  /** Undefined while a job that it builds on has not finished. */
  async resolve(
    typed: JobInput[],
    { maxRelays: max, writesForCustomer, takesText }: Pick<Job, 'maxRelays' | 'writesForCustomer' | 'takesText'>,
    call: StoredCall,
    signal: AbortSignal,
  ): Promise<Resolved | undefined> {
    const search = { mayDial: this.mayDial, signal }
    const given = takesText ? typed : await withKeysForAddresses(this.context.dialer, typed, search)
    const inputs = given.length === 0 && writesForCustomer ? [{ value: call.customer, type: 'text' }] : given
    const [references, people] = [inputs.filter(isReference), inputs.filter(isPerson)]
    const direct = inputs.filter((input) => !references.includes(input) && !people.includes(input))
    if (!max || direct.length === inputs.length) return { inputs, omitted: 0, leftOut: [] }
    if (references.length + people.length > MAX_REFERENCES) {
      throw new Problem('invalid', `give at most ${MAX_REFERENCES} inputs`)
    }
    const named = references.map((input) => ({ ...input, id: parseOrRefuse(typedEventId, input.value, 'input: ') }))
    const persons = people.map(({ value, relay }) => {
      const { pubkey, hints } = parseOrRefuse(typedPerson, value, 'input: ')
      const otherwise = given.length === 0 ? NO_LIST.own : isHex(value) ? NO_LIST.hex : NO_LIST.other
      return { pubkey, hints: relay ? [relay, ...hints] : hints, otherwise }
    })
    // Jobs first: while one is waited for, this runs again and again.
    const fromJobs = await Promise.all(named.map(({ id, type }) => (type === 'job' ? this.fromJob(id, call) : [])))
    if (fromJobs.includes(undefined)) return undefined
    const events = await this.events(
      named.filter(({ type }) => type !== 'job'),
      call,
      signal,
    )
    const lists = named.map(({ id, type }, index) => (type === 'job' ? fromJobs[index] : relaysIn(events.get(id))))
    const relayLists = await Promise.all(
      persons.map((person) => findRelayList(this.context, person, search, person.otherwise)),
    )
    const listed = relayLists.flatMap((list) => listedRelays(list, writesForCustomer ? 'write' : 'any'))
    return this.choose(direct, [...lists.flatMap((list) => list ?? []), ...listed], max, signal)
  }

  /** Fills the room that `direct` leaves. One bad address in somebody's relay list must not cost the rest. */
  private async choose(direct: JobInput[], texts: string[], max: number, signal: AbortSignal): Promise<Resolved> {
    const { dialer } = this.context
    const leftOut = invalidUrls(texts)
    const leave = (url: string, reason: string): unknown => leftOut.push(leftOutAs(url, reason))
    const given = validUrls(
      direct.map(({ value }) => value),
      'typed',
    )
    const urls = validUrls(texts).filter((url) => !given.includes(url))
    // Only so many names are looked up, however long the list.
    const blocked = await Promise.all(
      urls.map((url, index) => (index < max + MAX_REFERENCES ? dialer.vet(url, signal) : dialer.screen(url))),
    )
    const inputs = [...direct]
    let omitted = 0
    for (const [index, url] of urls.entries()) {
      if (blocked[index]) leave(url, blocked[index].message)
      else if (inputs.length < max) inputs.push({ value: url, type: 'url' })
      else {
        omitted++
        leave(url, max === 1 ? 'the job takes one relay' : `the job takes ${max} relays`)
      }
    }
    if (inputs.length > 0) return { inputs, omitted, leftOut: leftOut.slice(0, MAX_LEFT_OUT) }
    const cause = leftOut[0] ? ` (${leftOut[0].url}: ${leftOut[0].reason})` : ''
    throw new Problem('not-found', `the input names no relay that can be dialled${cause}`)
  }

  private async fromJob(id: string, { customer, receivedMs }: StoredCall): Promise<string[] | undefined> {
    const found = await loadJob(this.context.db.sql, id)
    const door = found && this.answers.doorOf(found)
    const parent = door?.resultIn && (!found?.isPrivate || found.customer === customer) ? found : undefined
    if (!parent?.answer) {
      if (Date.now() - receivedMs < (parent ? OPEN_JOB_PATIENCE_MS : UNKNOWN_JOB_PATIENCE_MS)) return undefined
      throw new Problem(
        'not-found',
        parent
          ? 'the input job did not finish within an hour'
          : 'this bot was sent no such job, or it was encrypted by another key',
      )
    }
    if (parent.state !== 'done') throw new Problem('not-found', `the input job has no result: it is ${parent.state}`)
    return relaysInResult.safeParse(await door?.resultIn?.(parent, parent.answer)).data ?? []
  }

  /** From the archive, or else over one connection to each relay that may have some. */
  private async events(wanted: Reference[], call: StoredCall, parent: AbortSignal): Promise<Map<string, NostrEvent>> {
    const found = new Map<string, NostrEvent>()
    if (wanted.length === 0) return found
    const { config, db, relays } = this.context
    const viewer = { pubkeys: [call.customer] }
    const ids = wanted.map(({ id }) => id)
    for (const event of await eventsById(db.sql, [...(await visibleIds(db.sql, ids, viewer))]))
      found.set(event.id, event)
    const missing = wanted.filter(({ id }) => !found.has(id))
    if (missing.length === 0) return found

    const sources = [
      ...config.nostr.relays.map((url) => ({ url, trusted: true })),
      ...[...new Set(missing.flatMap(hintsOf))].map((url) => ({ url, trusted: false })),
    ]
    const allowed = sources.filter(({ url }) => this.mayDial(url))
    const filter = { ids: [...new Set(missing.map(({ id }) => id))] }
    const isAllFound = (): boolean => ids.every((id) => found.has(id))
    const enough = new AbortController()
    await withSignal({ parents: [parent, enough.signal] }, (signal) =>
      Promise.all(
        allowed.map(async (source) => {
          for (const event of (await relays.query(source, filter, signal)) ?? []) found.set(event.id, event)
          if (isAllFound()) enough.abort()
        }),
      ),
    )
    parent.throwIfAborted()
    if (isAllFound() || allowed.length === sources.length) return found
    throw new Problem('rate-limited', 'too many jobs are looking for events on those relays; try again in a minute')
  }
}
