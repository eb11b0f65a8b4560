import { decode } from 'nostr-tools/nip19'
import { z } from 'zod'
import { fetchStored } from '../../net/stored-events.js'
import type { NostrEvent } from '../../nostr/event.js'
import { cipherOf, type JobInput } from '../../nostr/job-request.js'
import { parseOrRefuse } from '../../nostr/parse-or-refuse.js'
import { normalizeRelayUrl } from '../../nostr/relay-url.js'
import { typedEventId } from '../../nostr/typed-input.js'
import { Problem } from '../../runtime/problem.js'
import { withSignal } from '../../runtime/signals.js'
import { eventsById } from '../../store/events.js'
import { loadJob } from '../../store/jobs.js'
import type { Destination } from '../../store/outbox.js'
import { visibleIds } from '../../store/visibility.js'
import type { Context } from '../context.js'
import type { Thread } from './replies.js'

/** A chained request may overtake the one it builds on. */
const UNKNOWN_JOB_PATIENCE_MS = 10_000
const OPEN_JOB_PATIENCE_MS = 3_600_000
const MAX_REFERENCES = 10

const named = z.object({ url: z.string() })
const relaysInResult = z.union([
  z.object({ relays: z.array(named) }).transform(({ relays }) => relays.map(({ url }) => url)),
  z.object({ relay: named }).transform(({ relay }) => [relay.url]),
  z.object({ watching: z.array(z.string()) }).transform(({ watching }) => watching),
  named.transform(({ url }) => [url]),
])

const validUrls = (texts: string[]): string[] =>
  texts.map((text) => normalizeRelayUrl(text, 'harvested')).flatMap((parsed) => ('url' in parsed ? [parsed.url] : []))

const isReference = ({ type, value }: JobInput): boolean =>
  type === 'event' || type === 'job' || /^(nostr:)?(note|nevent)1\w{50,}$/i.test(value.trim())

/** Turns a job's `event` and `job` inputs into the relays that they name. */
export class RelayInputs {
  constructor(
    private readonly context: Context,
    /** Whether a stranger's relay may be dialled once more. */
    private readonly mayDial: (url: string) => boolean,
  ) {}

  /** Undefined while a job that it builds on has not finished. */
  async resolve(
    inputs: JobInput[],
    max: number,
    thread: Thread,
    signal: AbortSignal,
  ): Promise<{ inputs: JobInput[]; omitted: number } | undefined> {
    const references = inputs.filter(isReference)
    if (references.length === 0) return { inputs, omitted: 0 }
    if (references.length > MAX_REFERENCES) throw new Problem('invalid', `give at most ${MAX_REFERENCES} inputs`)
    const lists = await Promise.all(
      references.map(async (input) => {
        const id = parseOrRefuse(typedEventId, input.value, 'input: ')
        return input.type === 'job' ? this.fromJob(id, thread) : this.fromEvent(id, input, thread, signal)
      }),
    )
    if (lists.includes(undefined)) return undefined
    // One private address in somebody's relay list must not cost the rest.
    const urls = [...new Set(lists.flatMap((list) => list ?? []))].filter((url) => !this.context.dialer.screen(url))
    const direct = inputs.filter((input) => !isReference(input))
    if (urls.length + direct.length === 0)
      throw new Problem('not-found', 'the input names no relay that can be dialled')
    const taken = urls.slice(0, Math.max(0, max - direct.length))
    return {
      inputs: [...direct, ...taken.map((value) => ({ value, type: 'url' }))],
      omitted: urls.length - taken.length,
    }
  }

  private async fromJob(id: string, { request, receivedMs }: Thread): Promise<string[] | undefined> {
    const { db, signer } = this.context
    const found = await loadJob(db.sql, id)
    const cipher = found && cipherOf(found.request)
    const parent = cipher && found.request.pubkey !== request.pubkey ? undefined : found
    if (!parent?.answer) {
      if (Date.now() - receivedMs < (parent ? OPEN_JOB_PATIENCE_MS : UNKNOWN_JOB_PATIENCE_MS)) return undefined
      throw new Problem(
        'not-found',
        parent ? 'the input job did not finish within an hour' : 'this bot was sent no such job',
      )
    }
    if (parent.state !== 'done') throw new Problem('not-found', `the input job has no result: it is ${parent.state}`)
    const { content } = parent.answer
    const result = JSON.parse(cipher ? await signer.decrypt(cipher, request.pubkey, content) : content)
    return relaysInResult.safeParse(result).data ?? []
  }

  private async fromEvent(id: string, input: JobInput, thread: Thread, signal: AbortSignal): Promise<string[]> {
    const { config, db } = this.context
    const audience = { pubkeys: [thread.request.pubkey], publicUrl: config.http.public_url }
    const [held] = await eventsById(db.sql, [...(await visibleIds(db.sql, [id], audience))])
    const event = held ?? (await this.fetchEvent(id, input, signal))
    if (!event) throw new Problem('not-found', 'the input event was not found; name a relay that has it in the i tag')
    return validUrls(
      event.tags.flatMap(([name, value]) => ((name === 'r' || name === 'relay') && value ? [value] : [])),
    )
  }

  private fetchEvent(id: string, { value, relay }: JobInput, parent: AbortSignal): Promise<NostrEvent | undefined> {
    const { config, dialer } = this.context
    const pointer = /nevent1/i.test(value) ? decode(value.trim().toLowerCase().replace('nostr:', '')) : undefined
    const hints = validUrls([relay ?? '', ...((pointer?.type === 'nevent' && pointer.data.relays) || [])])
    const sources: Destination[] = [
      ...config.nostr.relays.map((url) => ({ url, trusted: true })),
      ...hints
        .slice(0, 3)
        .filter(this.mayDial)
        .map((url) => ({ url, trusted: false })),
    ]
    const found = new AbortController()
    return withSignal({ parents: [parent, found.signal] }, async (signal) => {
      const answers = await Promise.all(
        sources.map(async (source) => {
          // No login: the customer must not read through the bot what only the bot may read.
          const [event] = (await fetchStored(dialer, source, { ids: [id] }, { signal })) ?? []
          if (event) found.abort()
          return event
        }),
      )
      parent.throwIfAborted()
      return answers.find(Boolean)
    })
  }
}
