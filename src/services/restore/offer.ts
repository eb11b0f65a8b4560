import type { NostrEvent } from '../../nostr/event.js'
import { namesOf } from '../../nostr/list-changes.js'
import { PRIVATE_KINDS } from '../../nostr/private-kinds.js'
import { isList } from '../../nostr/wipes.js'
import type { Verdict } from '../../relay-client/publish/writer.js'
import type { Relay } from '../../relay-client/relay.js'
import { now, pause } from '../../runtime/clock.js'
import { sizeText } from '../../runtime/wording.js'
import { causeOn, groupOf, type Head, headOf, type Rules } from './heads.js'
import { heldAmong, type Survey, surveyOf } from './survey.js'
import { dealtWith, enterGroup, record, stall, stopIfUnwelcome, type Tally, withhold } from './tally.js'

export const PAGE = 100
/** Sent side by side, and then accounted for. It starts at one, so that the profile and lists do go first. */
const MAX_WINDOW = 20
const QUICK_MS = 3000
/** Others who wait for the same host go next after this. */
const VISIT_MS = 20_000
/** The relay's pace is best kept by one session, so only a ban is waited out without one. */
const WRITING = { patienceMs: 1_000_000, isBackground: true }
/** Relays hang up at a message beyond their limit, which is seldom less than this. So a larger event goes alone. */
const LARGE_BYTES = 32_000
const GAP_BYTES = 2048
/** Some relays say OK before they have stored the event. */
const SETTLE_MS = 1000

export interface Offering {
  tally: Tally
  rules: Rules
  /** The events from a place on; undefined for one that is no longer to be had. */
  load(from: number, count: number): Promise<(NostrEvent | undefined)[]> | (NostrEvent | undefined)[]
  /** Asked just before an event is sent: why it must not be, if a cause has arisen since it was chosen. */
  causeNow?(event: NostrEvent): Promise<string | undefined>
  /** Whether the relay was seen to hold it a moment ago. */
  isHeld?(id: string): boolean
  /** After each change of the tally. */
  save(): unknown
  /** The least time for each event that is sent, and each further `GAP_BYTES` of it, however many the relay would take. */
  gapMs: number
  signal: AbortSignal
}

/** `stalled` says nothing of the event: the relay takes none now. */
type Fate = { withheld: string } | { verdict: Verdict; sent?: NostrEvent } | { stalled: Verdict }

const bytesOf = (event?: NostrEvent): number => (event ? Buffer.byteLength(JSON.stringify(event)) : 0)

/** The next events that may go side by side. */
function takeWindow(page: (NostrEvent | undefined)[], size: number): (NostrEvent | undefined)[] {
  const [first] = page
  const isApart = (event?: NostrEvent): boolean =>
    !event || !first || groupOf(event.kind) !== groupOf(first.kind) || bytesOf(event) > LARGE_BYTES
  const end = page.slice(0, size).findIndex(isApart)
  return page.splice(0, end < 0 ? size : Math.max(1, end))
}

/** One page of events on its way to a relay that has been asked about them. */
class Offer {
  private readonly theirs: Head[]

  constructor(
    private readonly relay: Relay,
    private readonly offering: Offering,
    private readonly survey: Survey | undefined,
  ) {
    for (const event of survey?.related ?? []) offering.rules.retractions.add(event)
    this.theirs = (survey?.related ?? []).map((event) => headOf(event, now()))
  }

  async fateOf(event: NostrEvent | undefined): Promise<Fate> {
    const { tally, isHeld, causeNow } = this.offering
    if (!event) return { verdict: { outcome: 'unsent', reason: 'the archive has dropped it since the restore began' } }
    const { id } = event
    if (isHeld?.(id) || this.survey?.held.has(id)) return { verdict: { outcome: 'duplicate', reason: '' } }
    let cause = this.causeAgainst(event)
    if (cause) return { withheld: cause }
    if (tally.givenUp) return { verdict: { outcome: 'unsent', reason: tally.givenUp } }

    // At a slow relay's pace, its author has minutes in which to delete it.
    const isStillWanted = async (): Promise<boolean> => {
      cause = (await causeNow?.(event)) ?? this.causeAgainst(event)
      return cause === undefined
    }
    const verdict = await this.relay.writer.publish(event, { ...WRITING, isStillWanted })
    if (cause) return { withheld: cause }
    return verdict.outcome === 'unsent' ? { stalled: verdict } : { verdict: this.read(verdict, event), sent: event }
  }

  private causeAgainst(event: NostrEvent): string | undefined {
    const head = headOf(event, now())
    const versions = this.theirs.filter(({ address }) => address !== undefined && address === head.address)
    return causeOn(head, this.offering.rules, this.survey?.isWhole || versions.length > 0 ? versions : undefined)
  }

  private read(verdict: Verdict, event: NostrEvent): Verdict {
    if (verdict.hasHungUp && bytesOf(event) > LARGE_BYTES) {
      const what = isList(event.kind) ? `the ${namesOf(event.kind).list}` : 'an event'
      const size = `${sizeText(bytesOf(event))}, ${event.tags.length} tags`
      return { outcome: 'unsent', reason: `${what} is too large for this relay (${size}): it hangs up each time` }
    }
    // It did not send the event a moment ago, so its word that it has it counts for no more than an OK.
    const isDoubted = verdict.outcome === 'duplicate' && this.survey && !PRIVATE_KINDS.includes(event.kind)
    return isDoubted ? { outcome: 'accepted', reason: '' } : verdict
  }
}

/** Gives the relay's verdict if it stalled. Those behind an event that could not go are offered again with it. */
function account(tally: Tally, fates: Fate[]): Verdict | undefined {
  for (const fate of fates) {
    if ('stalled' in fate) return fate.stalled
    if ('withheld' in fate) withhold(tally, fate.withheld)
    else record(tally, fate.verdict, now())
    if ('sent' in fate && fate.sent && fate.verdict.outcome === 'accepted') tally.unverified.push(fate.sent.id)
  }
  return undefined
}

/** Resolves to the time at which to try again, if the relay stalled. */
async function sendPage(relay: Relay, offering: Offering): Promise<number | undefined> {
  const { tally, load, isHeld, save, gapMs, signal } = offering
  const page = await load(dealtWith(tally), PAGE)
  if (page.length === 0) return undefined
  // First, so that no relay which was away when it was asked is then sent events unseen.
  const away = await relay.writer.reach(WRITING)
  signal.throwIfAborted()
  if (away) return stall(tally, away, now())
  const unknown = page.flatMap((event) => (event && !isHeld?.(event.id) ? headOf(event, now()) : []))
  const offer = new Offer(relay, offering, await surveyOf(relay, unknown))

  const endsAt = performance.now() + VISIT_MS
  for (let size = 1; page.length > 0 && !tally.stopped && performance.now() < endsAt; ) {
    signal.throwIfAborted()
    const startedAt = performance.now()
    const window = takeWindow(page, size)
    if (window[0]) enterGroup(tally, groupOf(window[0].kind))
    const fates = await Promise.all(window.map((event) => offer.fateOf(event)))
    signal.throwIfAborted()
    const stalled = account(tally, fates)
    const retryAt = stalled && stall(tally, stalled, now())
    stopIfUnwelcome(tally)
    await save()
    if (retryAt !== undefined) return retryAt
    const tookMs = performance.now() - startedAt
    const gaps = fates.reduce((sum, fate) => sum + ('sent' in fate ? Math.ceil(bytesOf(fate.sent) / GAP_BYTES) : 0), 0)
    await pause(gaps * gapMs - tookMs, signal)
    const isRefusing = tally.refusedInARow > 0 && !tally.givenUp
    const isSmooth = tookMs < QUICK_MS && !relay.writer.paces.background.isLimited && !isRefusing
    size = isSmooth ? Math.min(2 * size, MAX_WINDOW) : 1
  }
  return undefined
}

/** An OK is the relay's word. Only an event that it then sends is known to be there. */
async function readBack(relay: Relay, { tally, signal }: Offering): Promise<void> {
  const held = await heldAmong(relay, tally.unverified)
  const late = held ? tally.unverified.filter((id) => !held.has(id)) : []
  if (late.length > 0) await pause(SETTLE_MS, signal)
  const heldLate = await heldAmong(relay, late)
  signal.throwIfAborted()
  tally.verified += (held?.size ?? 0) + (heldLate?.size ?? 0)
  tally.unverified = []
}

/** Offers the next events that the relay lacks. Unless the tally is then done, call it again at the time that it gives. */
export async function offerSome(relay: Relay, offering: Offering): Promise<number> {
  const retryAt = offering.tally.stopped ? undefined : await sendPage(relay, offering)
  await readBack(relay, offering)
  return retryAt ?? Date.now() / 1000
}
