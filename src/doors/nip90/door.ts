import type { Context } from '../../context.js'
import type { Call, Door, ReplyChannel, StoredCall } from '../../jobs/door.js'
import { type Gate, MAX_AHEAD_SECONDS } from '../../jobs/gate.js'
import type { Job } from '../../jobs/job.js'
import { refused, type Verdict } from '../../jobs/verdicts.js'
import { expirationOf, type NostrEvent, tagValues } from '../../nostr/event.js'
import { feedbackDraft } from '../../nostr/job-reply.js'
import { cipherOf, type Order, readOrder } from '../../nostr/job-request.js'
import { holdsNsec, ownersOfHex } from '../../nostr/secret-keys.js'
import type { Signer } from '../../nostr/signer.js'
import { batched } from '../../runtime/batcher.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import { ban } from '../../store/erasure/bans.js'
import { knownJobIds, replaceRecord } from '../../store/jobs/jobs.js'
import type { ReplyRelays } from '../reply-relays.js'
import { unsealTags } from '../sealed-tags.js'
import { holdsSecretKey, secretKeyRefusal } from '../secret-keys.js'
import { Nip90Channel, type Sender } from './channel.js'

export const MAX_AGE_SECONDS = HOUR
const NOTICES_PER_MINUTE = 6000
/** Bans are kept for ever, so strangers may cause only a few. */
const SECRET_KEY_BANS = { limit: 100, windowSeconds: DAY }

export interface Nip90Parts<Abilities> {
  /** The door's. Default: `nip90`. */
  name?: string
  /** The allow-list: no other kind is ever read as a job. */
  jobs: readonly Job<Abilities>[]
  /** By name, for jobs that have a key of their own. A request is for one of those only if it names that key. */
  ownKeys?: ReadonlyMap<string, Signer>
  gate: Gate
  relays: ReplyRelays
  sender: Sender
}

/** For an encrypted request that turned out to hold a secret key. */
class SecretKeyChannel extends Nip90Channel {
  override order(): never {
    throw secretKeyRefusal(false)
  }
}

/** Jobs as NIP-90 events. Its record of a call is the signed request, which stays encrypted if it came so. */
export class Nip90Door<Abilities = never> implements Door<Abilities> {
  readonly name: string
  readonly jobs: readonly Job<Abilities>[]
  private readonly isJob = batched(200, async (ids: string[]) => {
    const known = await knownJobIds(this.context.db.sql, ids)
    return ids.map((id) => known.has(id))
  })

  constructor(
    private readonly context: Context,
    private readonly parts: Nip90Parts<Abilities>,
  ) {
    this.name = parts.name ?? 'nip90'
    this.jobs = parts.jobs
  }

  /** The keys that requests may name. */
  get providers(): string[] {
    return [...new Set(this.jobs.map((job) => this.signerFor(job).pubkey))]
  }

  jobFor(request: NostrEvent): Job | undefined {
    const named = tagValues(request, 'p')
    return this.jobs.find(
      (job) =>
        job.kind === request.kind && (!this.parts.ownKeys?.has(job.name) || named.includes(this.signerFor(job).pubkey)),
    )
  }

  has(id: string): boolean {
    return this.parts.gate.has(id)
  }

  /** Takes a verified request. `isLate` marks one found by catching up. If it rejects, offer the request again later. */
  async take(request: NostrEvent, job: Job, isLate: boolean): Promise<Verdict> {
    const { gate } = this.parts
    const unfit = this.has(request.id) ? undefined : this.whyUnfit(request, job)
    if (unfit) return refused(unfit)
    if (!(await this.showsSecretKey(request))) return gate.take(this.callOf(request, job), job, isLate)
    await this.keepOutOfArchive(request)
    return gate.take(this.callOf(withoutInput(request), job), job, isLate, secretKeyRefusal(true))
  }

  /** Says on the home relays why a request was not taken. Best effort: nothing is stored, so a flood of them costs no room. */
  async tell(request: NostrEvent, reason: string): Promise<void> {
    const { shares } = this.context
    const signer = this.signerFor(this.jobFor(request))
    // A remote signer has too few signatures to spare.
    if (signer.isRemote || !shares.budget('refusals-unstored', { limit: NOTICES_PER_MINUTE }).take('all')) return
    await shares.precedence.clear
    // Another process may have taken it.
    if (await this.isJob(request.id)) return
    // In clear: a limit says nothing of the input.
    const draft = feedbackDraft({ ...request, tags: [] }, { status: 'error', info: reason })
    this.parts.sender.sendOnce(await signer.sign({ ...draft, created_at: now() }), this.parts.relays.home)
  }

  /** Notes a request that was found on a relay and is a job already. */
  recall({ id, pubkey, created_at }: NostrEvent): void {
    this.parts.gate.recall({ id, customer: pubkey, askedAt: created_at })
  }

  async open(call: StoredCall): Promise<ReplyChannel> {
    const { config, db } = this.context
    const signer = this.signerFor(call)
    const { relays: replyRelays, sender } = this.parts
    const request = call.record as NostrEvent
    const cipher = cipherOf(request)
    const readable = await this.orderIn(call)
    const order = readable ?? readOrder(request.tags)
    const relays = [...replyRelays.home, ...replyRelays.othersAmong(order.relays, request.id)]
    const contact = readable && { cipher: 'nip44' as const, cameBy: [...config.nostr.relays, ...order.relays] }
    const isSecret = cipher && (await holdsSecretKey(this.context, JSON.stringify(order), request.pubkey))
    // The bot's key would open it for as long as the row is kept.
    if (isSecret) await replaceRecord(db.sql, call.id, { ...request, content: '' })
    const Channel = isSecret ? SecretKeyChannel : Nip90Channel
    return new Channel({ request, order: readable, relays, contact, signer, sender }, call.dated)
  }

  /** Undefined if the request cannot be decrypted. */
  async orderIn(call: StoredCall): Promise<Order | undefined> {
    const request = call.record as NostrEvent
    const cipher = cipherOf(request)
    const hidden = cipher ? await unsealTags(this.signerFor(call), cipher, request.pubkey, request.content) : []
    return hidden && readOrder([...request.tags, ...hidden])
  }

  async resultIn(call: StoredCall, { content }: NostrEvent): Promise<unknown> {
    const cipher = cipherOf(call.record as NostrEvent)
    return JSON.parse(cipher ? await this.signerFor(call).decrypt(cipher, call.customer, content) : content)
  }

  private signerFor(job: Pick<Job, 'name'> | undefined): Signer {
    return (job && this.parts.ownKeys?.get(job.name)) ?? this.context.signer
  }

  /** Only the order is searched for hex, since the other tags are full of keys and ids. */
  private async showsSecretKey(request: NostrEvent): Promise<boolean> {
    const { tags, content, pubkey } = request
    if (holdsNsec(JSON.stringify([tags, cipherOf(request) ? '' : content]))) return true
    return holdsSecretKey(this.context, JSON.stringify(readOrder(tags)), pubkey)
  }

  /** A home relay has it too, and a sync would bring it in. */
  private async keepOutOfArchive({ id }: NostrEvent): Promise<void> {
    const { archive, db, shares } = this.context
    if (!shares.budget('secret-key-bans', SECRET_KEY_BANS).take('all', { sharedAs: id })) return
    await ban(db.sql, { type: 'event', target: id }, 'a job request that holds a secret key', archive.terms)
  }

  private callOf(request: NostrEvent, { name }: Job): Call {
    const { id, pubkey: customer, created_at: askedAt } = request
    return { id, door: this.name, name, customer, askedAt, isPrivate: cipherOf(request) !== undefined, record: request }
  }

  private whyUnfit(request: NostrEvent, job: Job): string | undefined {
    const providers = tagValues(request, 'p')
    if (providers.length > 0 && !providers.includes(this.signerFor(job).pubkey)) {
      return 'blocked: the request names another provider in its p tag'
    }
    if (request.created_at < now() - MAX_AGE_SECONDS) return 'invalid: the request is more than an hour old'
    if (request.created_at > now() + MAX_AHEAD_SECONDS) return 'invalid: the request is dated ahead; check your clock'
    return (expirationOf(request) ?? Infinity) <= now() ? 'invalid: the request has expired' : undefined
  }
}

/** What it takes to answer a request: its id, its author, and where they listen. */
function withoutInput(request: NostrEvent): NostrEvent {
  const relays = readOrder(request.tags).relays.filter((url) => !holdsNsec(url) && ownersOfHex(url).length === 0)
  return { ...request, tags: [['relays', ...relays]], content: '' }
}
