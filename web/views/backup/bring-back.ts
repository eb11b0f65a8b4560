// One old version of a list: how it differs from the one in force, and signing it anew.
import { verifyEvent } from 'nostr-tools/pure'
import type { UserSigner } from '../../../src/client/customer-signer.js'
import type { NostrEvent } from '../../../src/nostr/event.js'
import { broughtBack, changesBetween, entriesOf, fullnessOf, namesOf } from '../../../src/nostr/list-changes.js'
import { FOLLOW_LIST, listedRelays, newestFirst, PROFILE, RELAY_LIST } from '../../../src/nostr/relay-list.js'
import { normalizeRelayUrl } from '../../../src/nostr/relay-url.js'
import { within } from '../../../src/runtime/clock.js'
import type { OldVersion } from '../../../src/shapes/backup.js'
import { type Child, h } from '../../dom.js'
import { bytes, count, moment, now, plural, relayName } from '../../format.js'
import { badge } from '../../widgets.js'
import { difference } from './difference.js'
import { onEach } from './own-relay.js'
import { signedFetch, signerOf } from './signer.js'
import { actionForm, field, lines, taskRegion, type Work } from './task.js'
import { typedRelays } from './typed.js'

const MAX_RELAYS = 20
/** Someone who has lost their follow list does not wait for a dead relay. */
const LOOK_MS = 4000

interface Places {
  /** Where the person's readers look. */
  own: string[]
  /** Others that hold what is to be replaced. */
  others: string[]
}

function placesFor({ event, relays, holders }: OldVersion, typed: string[] = []): Places {
  const named = (event.kind === RELAY_LIST ? listedRelays(event) : []).map((url) => normalizeRelayUrl(url, 'harvested'))
  const theirs = [...typed, ...named.flatMap((relay) => ('url' in relay ? relay.url : [])), ...relays]
  const own = [...new Set(theirs.length > 0 ? theirs : holders)].slice(0, MAX_RELAYS)
  return { own, others: holders.filter((url) => !own.includes(url)).slice(0, MAX_RELAYS - own.length) }
}

/** The archive may be behind, and a new version counts only if it is dated after the one in force. */
async function inForce(version: OldVersion, signer: UserSigner): Promise<NostrEvent> {
  const { kind, pubkey } = version.event
  const found = [version.current]
  const filter = { kinds: [kind], authors: [pubkey], since: version.current.created_at + 1, limit: 1 }
  await within(
    LOOK_MS,
    onEach(placesFor(version).own, signer, async (relay) => found.push(...(await relay.query(filter)))),
  )
  return found.sort(newestFirst)[0] as NostrEvent
}

function outcome({ own, others }: Places, faults: Map<string, string>): Child {
  const taken = own.filter((url) => !faults.has(url)).length
  const verdict =
    taken === 0
      ? [badge('bad', 'Not back'), ': none of your relays has it.']
      : [
          badge(taken < own.length ? 'warn' : 'good', 'It is back'),
          ` on ${taken} of your ${plural(own.length, 'relay')}.`,
        ]
  const line = (url: string): string =>
    `${relayName(url)}${own.includes(url) ? '' : ' (not one of yours)'} ${faults.has(url) ? `did not take it: ${faults.get(url)}` : 'took it'}`
  return [h('p', {}, verdict), lines([...own, ...others].map(line))]
}

/** What no list of entries shows. */
function notes(old: NostrEvent, current: NostrEvent): string[] {
  const others = (list: Pick<NostrEvent, 'tags'>): number => list.tags.filter(([name]) => name !== 'p').length
  const kept = others(broughtBack(old, current, false)) - others(old)
  const [had, has] = [fullnessOf(old).privateBytes, fullnessOf(current).privateBytes]
  return [
    old.kind === FOLLOW_LIST &&
      others(old) > 0 &&
      `Its ${plural(others(old), 'other tag')}, such as hashtags and communities, come back too.`,
    kept > 0 && `The one in force has ${plural(kept, 'other tag')} more, which are kept.`,
    had && `It has ${bytes(had)} of private entries, which come back as they were.`,
    had && has && old.content !== current.content && `They replace the ${bytes(has)} of private entries in force.`,
    !had && has && `The ${bytes(has)} of private entries in force are kept.`,
  ].filter((note) => typeof note === 'string')
}

async function comparison(version: OldVersion, current: NostrEvent): Promise<Child> {
  const { event: old } = version
  const changes = changesBetween(entriesOf(current), entriesOf(old))
  const keep = h('input', { type: 'checkbox' })
  const isHomeless = placesFor(version).own.length === 0
  const more = field('Another relay to send it to', isHomeless ? 'A relay of yours' : 'Another relay, if you like', {
    required: isHomeless,
  })
  const task = taskRegion('Not published')
  const publish: Work = async (progress, outdated) => {
    const places = placesFor(version, typedRelays(more.value))
    const signer = await signerOf(old.pubkey, progress, outdated)
    const list = broughtBack(old, current, keep.checked)
    const event = await signer.signEvent({ ...list, created_at: Math.max(Math.floor(now()), current.created_at + 1) })
    const kept = new Set(event.tags.map((tag) => JSON.stringify(tag)))
    if (event.content !== list.content || !list.tags.every((tag) => kept.has(JSON.stringify(tag)))) {
      throw new Error('your signer changed the list, so it was not sent')
    }
    progress('Sending it to your relays…')
    return outcome(places, await onEach([...places.own, ...places.others], signer, (relay) => relay.publish(event)))
  }
  const canMerge = old.kind !== PROFILE && changes.removed.length > 0
  return [
    h('p', {}, `Your ${namesOf(old.kind).list} of ${moment(old.created_at)}, against the one in force:`),
    await difference(old.kind, changes),
    lines(notes(old, current)),
    h(
      'p',
      { class: 'faint' },
      isHomeless
        ? 'No relay of yours is known; name one.'
        : `It goes to ${Object.values(placesFor(version)).flat().map(relayName).join(', ')}.`,
    ),
    actionForm(
      () => task.run(publish),
      more,
      canMerge && h('label', {}, keep, `Keep the ${count(changes.removed.length)} too`),
      h('button', { class: 'primary' }, 'Sign and publish'),
    ),
    task.root,
  ]
}

export const compareVersion =
  (pubkey: string, id: string): Work =>
  async (progress, outdated) => {
    const signer = await signerOf(pubkey, progress, outdated)
    const version: OldVersion = await (await signedFetch(`archive/versions/${id}`, signer)).json()
    const { event, current: archived } = version
    // Their own signatures show that the bot has changed nothing in what is about to be signed.
    const isGenuine = (list: NostrEvent): boolean =>
      list.pubkey === pubkey && list.kind === event.kind && verifyEvent(list)
    if (event.id !== id || ![event, archived].every(isGenuine))
      throw new Error('what the bot handed back is not what you signed')
    progress('Looking at what your relays hold…')
    return comparison(version, await inForce(version, signer))
  }
