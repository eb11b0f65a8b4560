import { namesOf } from '../../../src/nostr/list-changes.js'
import { FOLLOW_LIST, PROFILE, RELAY_LIST } from '../../../src/nostr/relay-list.js'
import { looksWiped } from '../../../src/nostr/wipes.js'
import type { Version } from '../../../src/shapes/backup.js'
import { askBot } from '../../ask.js'
import { type Child, h } from '../../dom.js'
import { bytes, count, moment, relayName } from '../../format.js'
import { badge, button, empty, section, table } from '../../widgets.js'
import { compareVersion } from './bring-back.js'
import { cipherOf, signerOf } from './signer.js'
import { actionForm, lines, taskRegion, type Work } from './task.js'

const KINDS = [FOLLOW_LIST, PROFILE, RELAY_LIST, 10_000, 10_003]

function versionTable(versions: Version[], compare: (version: Version) => void): HTMLElement {
  const action = (version: Version): Child =>
    version === versions[0] ? h('span', { class: 'faint' }, 'In force') : button('Compare', () => compare(version))
  const entries = ({ entries, privateBytes }: Version): Child => [
    count(entries),
    privateBytes && h('small', {}, `and ${bytes(privateBytes)} private`),
  ]
  const lost = (version: Version): Child => {
    const before = versions[versions.indexOf(version) + 1]
    return before && looksWiped(before, version) ? badge('bad', count(version.removed)) : count(version.removed)
  }
  return table(
    'Versions',
    [
      { title: 'Signed', class: 'wide', cell: ({ createdAt }) => moment(createdAt) },
      { title: 'Entries', class: 'number', cell: entries },
      { title: 'Gained', class: 'number extra', cell: ({ added }) => count(added) },
      { title: 'Lost', class: 'number', cell: lost },
      { title: 'Version', cell: action },
    ],
    versions,
  )
}

/** For a link that names a version. */
export function chosenSection(pubkey: string, id: string): HTMLElement {
  const task = taskRegion('Not compared')
  const compare = (): Promise<void> => task.run(compareVersion(pubkey, id))
  queueMicrotask(compare)
  return section(
    'Bring back your list',
    ['Needs your signer. ', button('Start again', compare, { class: 'link' })],
    task.root,
  )
}

export function recoverSection(pubkey: string, relay?: string[]): HTMLElement {
  const options = KINDS.map((value) =>
    h(
      'option',
      { value },
      namesOf(value).list.replace(/^./, (first) => first.toUpperCase()),
    ),
  )
  const kind = h('select', { 'aria-label': 'What to look for' }, options)
  const listing = taskRegion('Not listed')

  const list =
    (known: Version[], until?: number): Work =>
    async (progress, outdated) => {
      const signer = await signerOf(pubkey, progress, outdated)
      progress('Looking on your relays…')
      const params = { kind: known[0]?.kind ?? kind.value, until, relay }
      const { result } = await askBot('recover', { params, signer, encrypt: cipherOf(signer), onProgress: () => {} })
      const { versions: page, nextUntil, unread = [] } = result
      const versions = [...known, ...page.filter(({ id }) => !known.some((version) => version.id === id))]
      const doubts = lines(
        unread.map(({ url, reason }) => `${relayName(url)} was not read, and may hold another: ${reason}`),
      )
      if (versions.length === 0) {
        return [
          empty(doubts ? 'No version has come so far.' : 'No version was found, in the archive or on your relays.'),
          doubts,
        ]
      }
      const chosen = taskRegion('Not compared')
      const compare = async ({ id }: Version): Promise<void> => {
        await chosen.run(compareVersion(pubkey, id))
        chosen.root.scrollIntoView({ block: 'nearest' })
      }
      const older = nextUntil !== undefined && button('Older versions', () => listing.run(list(versions, nextUntil)))
      return [versionTable(versions, compare), doubts, older, chosen.root]
    }
  return section(
    'Undo a wiped list',
    'Needs your signer',
    h('p', {}, 'The archive keeps the versions that relays replace. You see the difference first, and only you sign.'),
    actionForm(() => listing.run(list([])), kind, h('button', { class: 'primary' }, 'Show versions')),
    listing.root,
  )
}
