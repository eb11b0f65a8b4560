import { isDeepStrictEqual } from 'node:util'
import type { Context } from '../../context.js'
import type { Job } from '../../jobs/job.js'
import type { NostrEvent } from '../../nostr/event.js'
import { MESSAGE_RELAY_LIST, PROFILE, RELAY_LIST } from '../../nostr/relay-list.js'
import type { Relay } from '../../relay-client/relay.js'
import { now } from '../../runtime/clock.js'
import type { Next } from '../../runtime/loop.js'
import { forCustomer } from '../../store/archive/owner.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { publishCurrent, takeBack } from '../../store/publishing/current.js'
import { type Destination, ownEventAt, publish } from '../../store/publishing/outbox.js'
import {
  advertised,
  HANDLER_KIND,
  handlerDraft,
  handlerId,
  heartbeatDraft,
  identityDrafts,
  inboxDraft,
  OWN_MARK,
  reportRelays,
} from './announcements.js'
import type { Sender } from './channel.js'

/** How long the profile waits for every home relay, before it goes to those that have answered. */
const PATIENCE_SECONDS = 5
const ASK_AGAIN_MS = 600_000

const isForeign = ({ tags }: NostrEvent): boolean => !tags.some((tag) => isDeepStrictEqual(tag, OWN_MARK))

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
  /** Kinds 0 and 10002 as they were published; none for a person's key. */
  private identity: NostrEvent[] = []
  private readonly knownAsMonitor = new Set<string>()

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
    const { config, db, signer } = this.context
    const drafts = this.jobs.map((job) => handlerDraft(job, config))
    await publishCurrent(db.sql, signer, drafts, this.home)
    for (const job of this.allJobs.filter((each) => !this.jobs.includes(each))) {
      await takeBack(db.sql, signer, { kind: HANDLER_KIND, d: handlerId(job) }, this.home)
    }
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
      for (const { kind } of held?.filter(isForeign) ?? []) {
        if (this.foreignKinds.has(kind)) continue
        this.foreignKinds.add(kind)
        const finding = `this key has a kind ${kind} that the bot did not write`
        log.warn({ component: 'dvm' }, `${finding}, so that is left alone, and so are the key's direct messages`)
      }
    }
    await Promise.all(reachable.filter(({ url }) => !this.introducedTo.has(url)).map(ask))
    if (answered.length === 0 && this.isStored) return
    const isPersonal = await this.isPersonal(answered)
    const takesMessages = !isPersonal && config.dvm.direct_messages
    const hasInbox = takesMessages || (await ownEventAt(db.sql, { kind: MESSAGE_RELAY_LIST, pubkey: signer.pubkey }))
    const drafts = [
      ...identityDrafts(config, this.lud16, takesMessages ? this.jobs : []),
      ...(hasInbox ? [inboxDraft(config, takesMessages)] : []),
    ].filter(({ kind }) => !this.foreignKinds.has(kind))
    this.takesMessages = takesMessages
    const relays = answered.map((url) => ({ url, trusted: true }))
    const published = await publishCurrent(db.sql, signer, drafts, relays)
    this.identity = isPersonal ? [] : published.filter(({ kind }) => kind !== MESSAGE_RELAY_LIST)
    for (const url of answered) this.introducedTo.add(url)
    this.isStored = true
  }

  /** A loop's step: gives the relays that carry the monitor's reports its profile and relay list too, on the same terms. */
  async introduceMonitor(signal: AbortSignal): Promise<Next | undefined> {
    const { config, db, relays, signer } = this.context
    if (this.identity.length === 0 || (this.home.length > 0 && this.introducedTo.size === 0)) return undefined
    for (const url of reportRelays(config)) {
      if (this.knownAsMonitor.has(url) || config.nostr.relays.includes(url)) continue
      const destination = { url, trusted: true }
      const held = await relays.query(destination, { kinds: [PROFILE, RELAY_LIST], authors: [signer.pubkey] }, signal)
      if (!held) continue
      const events = held.some(isForeign) ? [] : this.identity
      await publish(
        db.sql,
        events.map((event) => ({ event, relays: [destination] })),
      )
      this.knownAsMonitor.add(url)
    }
    return { waitMs: ASK_AGAIN_MS }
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
}
