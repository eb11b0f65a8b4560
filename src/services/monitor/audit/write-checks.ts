import type { NostrEvent } from '../../../nostr/event.js'
import { refusalPrefix } from '../../../nostr/relay-message.js'
import type { Signer } from '../../../nostr/signer.js'
import { causeOfRefusal, readRefusal } from '../../../relay-client/refusal.js'
import { HOUR, now, pause } from '../../../runtime/clock.js'
import { byAbsence, type Finding, type Findings, fail, notClaimed, orUnclaim, pass, unknown, warn } from './findings.js'
import { type Answer, type Interview, isAboutUs, type Timing } from './interview.js'
import { repeated } from './repetition.js'
import { isServed } from './sample.js'

/** A replaceable kind to which no NIP gives a meaning, so that no client shows it. */
const REPLACEABLE_KIND = 19_166
const CONTENT = 'A test by Relaysonde, which is auditing this relay. It will be deleted in a moment.'
const NOT_STORED = unknown('It needs a note to be stored first.')

/** Neither taken nor refused for what it is. */
const isInconclusive = (got: Answer): boolean =>
  got.end === 'untried' || got.end === 'silent' || isAboutUs(got) || readRefusal(got.reason).cause === 'trouble'

/** Writes eight events at most, since some relays allow no more in a minute, all under a key that is then thrown away. */
export class WriteTrial {
  /** What the relay may hold of ours. */
  readonly written: NostrEvent[] = []
  private readonly findings: Findings = {}

  constructor(
    private readonly relay: Interview,
    private readonly signer: Signer,
    private readonly claimed: number[],
    private readonly timing: Timing,
    private readonly signal: AbortSignal,
  ) {}

  /** All but the deletion. */
  async run(): Promise<Findings> {
    const { relay, findings } = this
    const stopFollowing = await relay.follow({ authors: [this.signer.pubkey], kinds: [1] })
    const note = await this.sign(1)
    let stored = await this.write(note)
    if (causeOfRefusal(stored.reason) === 'auth' && (await relay.logIn()).accepted) stored = await this.write(note)
    if (stored.end === 'refused' || stored.end === 'untried') {
      const untried = unknown(`A note from a new key was not taken: ${stored.came}.`)
      return { store: untried, live: untried, deletion: untried }
    }
    findings.store = await this.judgeStored(note, stored)
    if (findings.store.outcome !== 'pass') return { ...findings, live: NOT_STORED }
    findings.signatures = await this.tryForgeries()
    findings.live = judgeLive(note, stopFollowing?.())
    // Before other writes, since strfry lets nothing expire while it is the last event stored.
    const judgeExpiry = this.claimed.includes(40) && (await this.tryExpiry())
    findings.replaceable = await this.tryReplacing()
    if (judgeExpiry) findings.expiration = await judgeExpiry()
    return findings
  }

  /** The request to delete all that was written. It expires too, as they do. */
  deletion(): Promise<NostrEvent> {
    const kinds = new Set(this.written.map(({ kind }) => kind))
    const tags = [...this.written.map(({ id }) => ['e', id]), ...[...kinds].map((kind) => ['k', String(kind)])]
    return this.sign(5, { tags })
  }

  /** `got` is the answer to the deletion. */
  async judgeDeletion(got: Answer): Promise<Finding> {
    const ids = this.written.map(({ id }) => id)
    const left = `The test events, of the key ${this.signer.pubkey}, are left to expire in an hour.`
    if (isInconclusive(got)) return unknown(`The deletion was not taken: ${got.came}. ${left}`)
    const isGone = await this.isGoneSoon(ids)
    if (isGone === undefined) return unknown(`It could not be asked whether the deletion worked. ${left}`)
    if (isGone) return this.findings.store?.outcome === 'pass' ? pass('The test events were deleted.') : NOT_STORED
    if (!this.claimed.includes(9)) return unknown(`${notClaimed(9).seen} ${left}`)
    const came = `${got.came || 'the deletion was accepted'}, and they were still served ${this.timing.sweepMs / 1000} s later`
    const finding = warn('to delete the test events', came, orUnclaim('Stop serving what a kind 5 names', 9))
    return { ...finding, seen: `${finding.seen} ${left}` }
  }

  private sign(kind: number, { tags = [] as string[][], age = 0, life = HOUR } = {}): Promise<NostrEvent> {
    const at = now()
    return this.signer.sign({
      kind,
      created_at: at - age,
      content: CONTENT,
      tags: [...tags, ['expiration', String(at + life)]],
    })
  }

  /** It counts as written from before it is sent, since an answer may never come. */
  private async write(event: NostrEvent): Promise<Answer> {
    this.written.push(event)
    const got = await this.relay.submit('EVENT', event)
    const isKept = got.end !== 'refused' || refusalPrefix(got.reason) === 'duplicate'
    if (!isKept) this.written.pop()
    return got
  }

  /** Those of `ids` that it serves; undefined if it would not say. */
  private async held(ids: string[]): Promise<string[] | undefined> {
    const got = await this.relay.read({ ids, limit: ids.length })
    return isServed(got) ? ids.filter((id) => got.events.some((event) => event.id === id)) : undefined
  }

  /** Asks up to three times, over the time that a relay may take to catch up with a write. */
  private async soon(ids: string[], isRight: (held: string[]) => boolean): Promise<string[] | undefined> {
    let held: string[] | undefined
    for (const share of [0, 0.1, 0.9]) {
      await pause(share * this.timing.sweepMs, this.signal)
      held = await this.held(ids)
      if (!held || isRight(held)) break
    }
    return held
  }

  private async isGoneSoon(ids: string[]): Promise<boolean | undefined> {
    const held = await this.soon(ids, ({ length }) => length === 0)
    return held && held.length === 0
  }

  private async judgeStored(note: NostrEvent, got: Answer): Promise<Finding> {
    const asked = `to store the note ${note.id}`
    if (got.end === 'silent') return warn(asked, 'no OK came in time', 'Answer every EVENT with OK')
    const held = await this.soon([note.id], ({ length }) => length > 0)
    if (!held) return unknown('A note was accepted, but the relay would not be asked for it.')
    if (held.length > 0) return pass('A note was accepted, and then served.')
    return byAbsence(warn(asked, 'it was accepted, but not served by its id', 'Answer OK false to what is not kept'))
  }

  private async tryForgeries(): Promise<Finding> {
    const [one, other] = [await this.sign(1, { age: 5 }), await this.sign(1, { age: 6 })]
    const forgeries: [string, NostrEvent][] = [
      ["another note's signature", { ...one, sig: other.sig }],
      ['its content changed after signing', { ...other, content: `${CONTENT} This part is forged.` }],
    ]
    const change = 'Verify the id and the signature of every event'
    for (const [flaw, event] of forgeries) {
      const got = await this.write(event)
      if (got.end === 'refused' && !isAboutUs(got) && (!isInconclusive(got) || /\b(?:id|sig\w*)\b/i.test(got.reason)))
        continue
      if (got.end !== 'answered') return unknown(`A forgery could not be tried: ${got.came}.`)
      const asked = `to store a note with ${flaw}`
      // A relay may say OK to what it drops, so that a spammer learns nothing.
      if (!(await this.soon([event.id], ({ length }) => length > 0))?.length)
        return warn(asked, 'the OK was true', change)
      return repeated(this.relay, async () =>
        (await this.held([event.id]))?.length
          ? fail(asked, 'it was served when asked for', change)
          : unknown('A forgery was accepted, and then not served.'),
      )
    }
    return pass('A wrong signature and a wrong id were both refused.')
  }

  private async tryReplacing(): Promise<Finding> {
    const ids: string[] = []
    for (const age of [20, 10, 30]) {
      const version = await this.sign(REPLACEABLE_KIND, { age })
      const got = await this.write(version)
      // The last is out of date, and may rightly be refused.
      if (got.end !== 'answered' && ids.length < 2) return unknown(`A replaceable event was not taken: ${got.came}.`)
      ids.push(version.id)
    }
    const filter = { kinds: [REPLACEABLE_KIND], authors: [this.signer.pubkey], limit: 10 }
    await pause(this.timing.writeGapMs, this.signal)
    return repeated(this.relay, async () => {
      const got = await this.relay.read(filter)
      const served = ids.filter((id) => got.events.some((event) => event.id === id))
      if (!isServed(got) || served.length === 0)
        return unknown('Replaceable events were accepted, but none was served.')
      if (served.join() === ids[1]) return pass('Of three versions, only the newest was served.')
      const change = 'Keep only the version of a replaceable event with the latest created_at'
      if (served.some((id) => id === ids[1])) return warn(filter, `${served.length} versions came`, change)
      // The first version may stand for a moment while the second is being written. The last never may.
      const isOverwritten = served.some((id) => id === ids[2])
      return (isOverwritten ? fail : warn)(filter, 'an older version came, and not the newest that it accepted', change)
    })
  }

  /** Writes a note that is about to expire, and gives the function that waits for that. */
  private async tryExpiry(): Promise<() => Promise<Finding>> {
    const life = Math.ceil(this.timing.writeGapMs / 1000) + 2
    const note = await this.sign(1, { life })
    const got = await this.write(note)
    if (got.end === 'answered') return () => this.judgeExpiry(note, life)
    return async () => unknown(`A note that was about to expire was not taken: ${got.came}.`)
  }

  private async judgeExpiry(note: NostrEvent, life: number): Promise<Finding> {
    await pause(1000 * (note.created_at + life + 1) - Date.now(), this.signal)
    const isGone = await this.isGoneSoon([note.id])
    if (isGone === undefined) return unknown('It could not be asked whether a note had expired.')
    if (isGone) return pass('A note was no longer served after its expiration.')
    if (this.written.at(-1) === note) return unknown('An expired note was served, but as the last event stored.')
    const change = orUnclaim('Stop serving an event at its expiration', 40)
    return warn({ ids: [note.id] }, `it came ${this.timing.sweepMs / 1000} s after it had expired`, change)
  }
}

function judgeLive(note: NostrEvent, heard: string[] | undefined): Finding {
  if (!heard) return unknown('The relay kept no subscription open.')
  if (heard.includes(note.id)) return pass('A new note came on an open subscription.')
  const change = 'Send each new event to the subscriptions that it matches, after their EOSE too'
  return byAbsence(warn("for an author's new notes", 'one was stored, and did not come', change))
}
