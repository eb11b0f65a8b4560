import { verifyEvent } from 'nostr-tools/pure'
import type { AskOptions, JobResult } from '../../../src/client/browser.js'
import type { UserSigner } from '../../../src/client/customer-signer.js'
import type { NostrEvent } from '../../../src/nostr/event.js'
import { changesBetween, entriesOf } from '../../../src/nostr/list-changes.js'
import { FOLLOW_LIST, listedRelays, PROFILE, RELAY_LIST } from '../../../src/nostr/relay-list.js'
import { normalizeRelayUrl } from '../../../src/nostr/relay-url.js'
import type { Backup, Version } from '../../../src/shapes/backup.js'
import { askBot } from '../../ask.js'
import { type Child, h } from '../../dom.js'
import { count, moment, now, relayName } from '../../format.js'
import { badge, button, empty, section, table } from '../../widgets.js'
import { difference } from './difference.js'
import { publish } from './publish.js'
import { signerOf } from './signer.js'
import { actionForm, taskRegion, type Work } from './task.js'

const KINDS = { [FOLLOW_LIST]: 'Follow list', [PROFILE]: 'Profile', [RELAY_LIST]: 'Relay list' }
const MAX_RELAYS = 20

/** Encrypted where the signer can: anyone may read an answer in clear on the bot's relay. */
async function recover(signer: UserSigner, params: AskOptions<'recover'>['params']): Promise<JobResult<'recover'>> {
  const encrypt = signer.nip44 ? 'nip44' : signer.nip04 ? 'nip04' : undefined
  return (await askBot('recover', { params, signer, encrypt, onProgress: () => {} })).result
}

/** Its own signature shows that the bot has changed nothing in what is about to be signed. */
async function fetchVersion(signer: UserSigner, pubkey: string, id: string): Promise<NostrEvent> {
  let event: NostrEvent | undefined
  for (let offset: number | undefined = 0; offset !== undefined; ) {
    const result: JobResult<'recover'> = await recover(signer, { id, offset })
    const part = result.event ?? result.part
    event = part && { ...part, tags: [...(event?.tags ?? []), ...part.tags] }
    offset = result.nextOffset
  }
  if (event?.id === id && event.pubkey === pubkey && verifyEvent(event)) return event
  throw new Error('what the bot handed back is not what you signed')
}

/** Their relays, those that hold what is to be replaced, and those that an old relay list names. */
function destinations({ relays }: Backup, event: NostrEvent): string[] {
  const named = (event.kind === RELAY_LIST ? listedRelays(event) : []).map((url) => normalizeRelayUrl(url, 'harvested'))
  const known = relays.filter(({ listed, found }) => listed === 'now' || found > 0)
  return [...new Set([...named, ...known].flatMap((relay) => ('url' in relay ? relay.url : [])))].slice(0, MAX_RELAYS)
}

async function comparison(backup: Backup, signer: UserSigner, old: NostrEvent, current: NostrEvent): Promise<Child> {
  const changes = changesBetween(entriesOf(current), entriesOf(old))
  const keep = h('input', { type: 'checkbox' })
  const task = taskRegion('Not published')
  const bringBack: Work = async (progress) => {
    progress('Waiting for your signer…')
    const kept = keep.checked
      ? current.tags.filter(([name, key = '']) => name === 'p' && changes.removed.includes(key))
      : []
    const created_at = Math.max(Math.floor(now()), current.created_at + 1)
    const event = await signer.signEvent({
      kind: old.kind,
      created_at,
      tags: [...old.tags, ...kept],
      content: old.content,
    })
    progress('Sending it to your relays…')
    const urls = destinations(backup, event)
    const faults = await Promise.all(urls.map((url) => publish(url, event, signer)))
    const taken = faults.filter((fault) => fault === undefined).length
    const lines = urls.flatMap((url, n) =>
      faults[n] === undefined ? [] : h('li', {}, h('bdi', {}, `${relayName(url)}: ${faults[n]}`)),
    )
    const verdict = badge(taken > 0 ? 'good' : 'bad', taken > 0 ? 'It is back' : 'Not published')
    return [h('p', {}, verdict, `: ${taken} of ${urls.length} relays took it.`), h('ul', { class: 'reasons' }, lines)]
  }
  const canMerge = old.kind === FOLLOW_LIST && changes.removed.length > 0
  return [
    h('p', {}, `The version of ${moment(old.created_at)}, against the one in force:`),
    await difference(old.kind, changes),
    actionForm(
      () => task.run(bringBack),
      h('button', { class: 'primary' }, 'Sign and publish'),
      canMerge && h('label', {}, keep, `Keep the ${count(changes.removed.length)} too`),
    ),
    task.root,
  ]
}

function versionTable(versions: Version[], compare: (version: Version) => void): HTMLElement {
  const action = (version: Version): Child =>
    version === versions[0] ? h('span', { class: 'faint' }, 'In force') : button('Compare', () => compare(version))
  return table(
    'Versions',
    [
      { title: 'Signed', class: 'wide', cell: ({ createdAt }) => moment(createdAt) },
      { title: 'Entries', class: 'number', cell: ({ entries }) => count(entries) },
      { title: 'Gained', class: 'number', cell: ({ added }) => count(added) },
      {
        title: 'Lost',
        class: 'number',
        cell: ({ removed, entries }) => (removed > entries ? badge('bad', count(removed)) : count(removed)),
      },
      { title: 'Version', cell: action },
    ],
    versions,
  )
}

export function recoverSection(backup: Backup): HTMLElement {
  const { pubkey } = backup
  const options = Object.entries(KINDS).map(([value, name]) =>
    h('option', { value, selected: value === `${FOLLOW_LIST}` }, name),
  )
  const kind = h('select', { 'aria-label': 'What to look for' }, options)
  const listing = taskRegion('Not listed')

  const list =
    (known: Version[], until?: number): Work =>
    async (progress) => {
      progress('Looking on your relays…')
      const signer = await signerOf(pubkey)
      const { versions: page, nextUntil } = await recover(signer, { kind: known[0]?.kind ?? kind.value, until })
      const versions = [...known, ...page.filter(({ id }) => !known.some((version) => version.id === id))]
      const [newest] = versions
      if (!newest) return empty('No version was found, in the archive or on your relays.')
      const chosen = taskRegion('Not compared')
      const compare = async ({ id }: Version): Promise<void> => {
        await chosen.run(async (progress) => {
          progress('Fetching both…')
          return comparison(
            backup,
            signer,
            await fetchVersion(signer, pubkey, id),
            await fetchVersion(signer, pubkey, newest.id),
          )
        })
        chosen.root.scrollIntoView({ block: 'nearest' })
      }
      const older = nextUntil !== undefined && button('Older versions', () => listing.run(list(versions, nextUntil)))
      return [versionTable(versions, compare), older, chosen.root]
    }
  return section(
    'Undo a wiped list',
    'Needs your signer',
    h('p', {}, 'The archive keeps the versions that relays replace. You see the difference first, and only you sign.'),
    actionForm(() => listing.run(list([])), kind, h('button', { class: 'primary' }, 'Show versions')),
    listing.root,
  )
}
