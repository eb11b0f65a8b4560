import type { Filter } from 'nostr-tools/filter'
import type { NostrEvent } from '../../../src/nostr/event.js'
import { ADDRESSED_KINDS } from '../../../src/nostr/private-kinds.js'
import type { Backup } from '../../../src/shapes/backup.js'
import { h } from '../../dom.js'
import { count, plural, relayName, shortKey } from '../../format.js'
import { button } from '../../widgets.js'
import { onEach } from './own-relay.js'
import { signedFetch, signerOf } from './signer.js'
import { lines, taskRegion, type Work } from './task.js'

const MAX_RELAYS = 10

const pathOf = (filter: Filter): string => `archive/events?${new URLSearchParams({ filter: JSON.stringify(filter) })}`

function save(events: Iterable<NostrEvent>, name: string): void {
  const file = URL.createObjectURL(new Blob([...events].map((event) => `${JSON.stringify(event)}\n`)))
  h('a', { href: file, download: name }).click()
  setTimeout(() => URL.revokeObjectURL(file), 60_000)
}

/** Relays show messages only to their parties, so the bot has few of them, and the page asks for the rest itself. */
const withMessages =
  ({ pubkey, relays }: Backup, name: string): Work =>
  async (progress, outdated) => {
    const signer = await signerOf(pubkey, progress, outdated)
    const received = { kinds: ADDRESSED_KINDS, '#p': [pubkey] }
    const found = new Map<string, NostrEvent>()
    for (const filter of [{ authors: [pubkey] }, received]) {
      const text = await (await signedFetch(pathOf(filter), signer)).text()
      for (const event of text
        .split('\n')
        .filter(Boolean)
        .map((line) => JSON.parse(line)))
        found.set(event.id, event)
    }
    progress('Asking your relays for your messages…')
    const theirs = relays.filter(({ listed, found }) => listed || found > 0).map(({ url }) => url)
    const urls = theirs.filter((url) => url.startsWith('ws')).slice(0, MAX_RELAYS)
    const faults = await onEach(urls, signer, async (relay) => {
      for (const filter of [{ kinds: ADDRESSED_KINDS, authors: [pubkey] }, received]) {
        // The challenge has come by the first answer.
        await relay.query({ ...filter, limit: 1 })
        await relay.logInIfOffered()
        await relay.readAll(filter, found)
      }
    })
    save(found.values(), name)
    const messages = [...found.values()].filter(({ kind }) => ADDRESSED_KINDS.includes(kind))
    const sent = messages.filter((message) => message.pubkey === pubkey).length
    const summary = `The file has ${plural(sent, 'message')} that you signed and ${count(messages.length - sent)} addressed to you, all still encrypted. ${urls.length - faults.size} of ${plural(urls.length, 'relay')} answered.`
    return [h('p', {}, summary), lines([...faults].map(([url, fault]) => `${relayName(url)} may hold more: ${fault}`))]
  }

export function downloadCard(backup: Backup): HTMLElement {
  const { pubkey, public: open } = backup
  const download = `${shortKey(pubkey).slice(0, 12)}.jsonl`
  const task = taskRegion('Not downloaded')
  return h(
    'div',
    { class: 'card' },
    h('span', { class: 'label' }, 'Your own copy'),
    h(
      'a',
      { class: 'figure', href: pathOf({ authors: [pubkey] }), download },
      `Download ${plural(open.events, 'event')}`,
    ),
    h(
      'small',
      {},
      'The public ones, as JSON Lines. ',
      button('Sign to add your messages', () => task.run(withMessages(backup, download)), { class: 'link' }),
    ),
    task.root,
  )
}
