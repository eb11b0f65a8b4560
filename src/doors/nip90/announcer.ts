import { isDeepStrictEqual } from 'node:util'
import type { Context } from '../../context.js'
import type { Job } from '../../jobs/job.js'
import { type NostrEvent, tagValue } from '../../nostr/event.js'
import type { Draft } from '../../nostr/job-reply.js'
import { MESSAGE_RELAY_LIST, PROFILE, RELAY_LIST } from '../../nostr/relay-list.js'
import type { Relay } from '../../relay-client/relay.js'
import { now } from '../../runtime/clock.js'
import { forCustomer } from '../../store/archive/owner.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { type Destination, ownEventAt, publish, withdraw } from '../../store/publishing/outbox.js'
import {
  advertised,
  HANDLER_KIND,
  handlerDraft,
  handlerId,
  heartbeatDraft,
  identityDrafts,
  inboxDraft,
  OWN_MARK,
  withdrawalDraft,
} from './announcements.js'
import type { Sender } from './channel.js'

/** How long the profile waits for every home relay, before it goes to those that have answered. */
const PATIENCE_SECONDS = 5

/** Tells the network who the bot is, what it offers and that it is alive. */
export class Announcer {
  /** Undefined until the home relays have had their time to show whether the key is a person's own. */
  takesMessages?: boolean
  private readonly home: Destination[]
  private readonly jobs: Job[]
  private readonly startedAt = now()
  private readonly introducedTo = new Set<string>()
  private readonly foreignKinds = new Set<number>()
  private isStored = false

  constructor(
    private readonly context: Context,
    private readonly allJobs: readonly Job[],
    private readonly sender: Sender,
    private readonly lud16: string | undefined,
  ) {
    this.home = context.config.nostr.relays.map((url) => ({ url, trusted: true }))
    this.jobs = advertised(allJobs, context.config)
  }

  async announceJobs(): Promise<void> {
    await this.publish(
      this.jobs.map((job) => handlerDraft(job, this.context.config)),
      this.home,
    )
    for (const job of this.allJobs) if (!this.jobs.includes(job)) await this.takeBack(job)
  }

  /** Says how many it sent. */
  async heartbeat(): Promise<number> {
    const { db, signer, archive } = this.context
    const noRoom = await archive.refusal(forCustomer(signer.pubkey))
    const at = now()
    // Kind 11998 is replaceable: a relay passes on only what is newer than the one that it holds, and keeps the last.
    const beats = await Promise.all(
      this.jobs.map((job, index) =>
        signer.sign({ ...heartbeatDraft(job, at - index, noRoom), created_at: at - index }),
      ),
    )
    for (const beat of beats.toReversed()) this.sender.sendOnce(beat, this.home)
    await publish(
      db.sql,
      beats.slice(0, 1).map((event) => ({ event, relays: [] })),
    )
    return beats.length
  }

  /** Kinds 0, 10002 and 10050 go only to a relay that has been asked for a person's own, which they would replace. */
  async introduce(reachable: Relay[]): Promise<void> {
    const { config, db, log, signer } = this.context
    if (reachable.length < this.home.length && now() - this.startedAt < PATIENCE_SECONDS) return
    const answered: string[] = []
    const ask = async (relay: Relay): Promise<void> => {
      const held = await relay.query({ kinds: [PROFILE, RELAY_LIST, MESSAGE_RELAY_LIST], authors: [signer.pubkey] })
      if (held) answered.push(relay.url)
      for (const { kind, tags } of held ?? []) {
        if (tags.some((tag) => isDeepStrictEqual(tag, OWN_MARK)) || this.foreignKinds.has(kind)) continue
        this.foreignKinds.add(kind)
        const finding = `this key has a kind ${kind} that the bot did not write`
        log.warn({ component: 'dvm' }, `${finding}, so that is left alone, and so are the key's direct messages`)
      }
    }
    await Promise.all(reachable.filter(({ url }) => !this.introducedTo.has(url)).map(ask))
    if (answered.length === 0 && this.isStored) return
    const takesMessages = !(await this.isPersonal(answered)) && config.dvm.direct_messages
    const hasInbox = takesMessages || (await ownEventAt(db.sql, { kind: MESSAGE_RELAY_LIST, pubkey: signer.pubkey }))
    const drafts = [
      ...identityDrafts(config, this.lud16, takesMessages ? this.jobs : []),
      ...(hasInbox ? [inboxDraft(config, takesMessages)] : []),
    ].filter(({ kind }) => !this.foreignKinds.has(kind))
    this.takesMessages = takesMessages
    await this.publish(
      drafts,
      answered.map((url) => ({ url, trusted: true })),
    )
    for (const url of answered) this.introducedTo.add(url)
    this.isStored = true
  }

  hasAsked(url: string): boolean {
    return this.introducedTo.has(url)
  }

  /** The finding outlasts a restart, at which the one relay that shows it may be down. */
  private async isPersonal(answered: string[]): Promise<boolean> {
    const { db, signer } = this.context
    const hasAskedAll = this.home.every(({ url }) => this.hasAsked(url) || answered.includes(url))
    const wasPersonal = (await readState(db.sql, 'dvm', 'personal-key')) === signer.pubkey
    const isPersonal = this.foreignKinds.size > 0 || (wasPersonal && !hasAskedAll)
    if (isPersonal !== wasPersonal) await writeState(db.sql, 'dvm', 'personal-key', isPersonal ? signer.pubkey : null)
    return isPersonal
  }

  private async takeBack(job: Job): Promise<void> {
    const { db, signer } = this.context
    const held = await ownEventAt(db.sql, { kind: HANDLER_KIND, pubkey: signer.pubkey, d: handlerId(job) })
    if (!held) return
    const event = await signer.sign({ ...withdrawalDraft(held), created_at: Math.max(now(), held.created_at) })
    await db.sql.begin(async (sql) => {
      await withdraw(sql, held.id)
      await publish(sql, [{ event, relays: this.home }])
    })
  }

  /** What has not changed is sent as it was signed, so a restart makes no new versions. */
  private async publish(drafts: Draft[], relays: Destination[]): Promise<void> {
    const { db, signer } = this.context
    const current = async (draft: Draft): Promise<NostrEvent> => {
      const held = await ownEventAt(db.sql, { kind: draft.kind, pubkey: signer.pubkey, d: tagValue(draft, 'd') })
      if (held?.content === draft.content && isDeepStrictEqual(held.tags, draft.tags)) return held
      return signer.sign({ ...draft, created_at: Math.max(now(), (held?.created_at ?? 0) + 1) })
    }
    const events = await Promise.all(drafts.map(current))
    await publish(
      db.sql,
      events.map((event) => ({ event, relays })),
    )
  }
}
