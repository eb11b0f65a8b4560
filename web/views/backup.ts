import { npubEncode } from 'nostr-tools/nip19'
import { isHex } from '../../src/nostr/event.js'
import type { Backup } from '../../src/shapes/backup.js'
import { askBot } from '../ask.js'
import { type Child, fill, h } from '../dom.js'
import { relayName } from '../format.js'
import type { View, Visit } from '../view.js'
import { button, empty, heading } from '../widgets.js'
import { holdings } from './backup/holdings.js'
import { chosenSection, recoverSection } from './backup/recover.js'
import { restoreSection } from './backup/restore.js'
import { runningRestore } from './backup/running-restore.js'
import { anySigner } from './backup/signer.js'
import { standingSection } from './backup/standing.js'
import { actionForm, field, lines, taskRegion, type Work } from './backup/task.js'
import { typedKey, typedRelays } from './backup/typed.js'

interface Search {
  wide?: boolean
  relay?: string[]
  /** From a link. */
  version?: string
}

/** "Not found" is said only where every relay was read. */
function whyNone({ relays, complete }: Backup): Child {
  const unread = relays.filter((relay) => !relay.complete)
  return [
    empty(
      complete || relays.length === 0 ? 'No event of that key was found.' : 'No event of that key has come so far.',
    ),
    lines(unread.map(({ url, reason }) => `${relayName(url)} was not read, and may hold some: ${reason}`)),
  ]
}

export function backupView({ query, update }: Visit): View {
  const person = field('Your npub', 'npub1…', { value: query.get('person') ?? undefined, required: true })
  /** For what does not wait for the backup: a version that a link names, and a restore that runs. */
  const urgent = h('div', { class: 'page' })
  const task = taskRegion('No backup')
  task.root.classList.add('page')

  const askForRelay = (): Child => {
    const relay = field('A relay that you use', 'wss://…', { required: true })
    const slip = taskRegion('Not asked')
    const ask: Work = async () => void task.run(backUp({ relay: typedRelays(relay.value) }))
    return h(
      'div',
      {},
      h(
        'p',
        {},
        'No relay list of that key was found, so the bot does not know where it writes. Name a relay that you use:',
      ),
      actionForm(() => slip.run(ask), relay, h('button', {}, 'Ask it')),
      slip.root,
    )
  }

  const backUp =
    ({ wide = false, relay, version }: Search): Work =>
    async (progress) => {
      fill(urgent)
      const typed = person.value.trim()
      const pubkey = typedKey(typed)
      update(version ? { person: typed, version } : { person: typed })
      const running = runningRestore(pubkey) && restoreSection(pubkey)
      fill(urgent, version && chosenSection(pubkey, version), running)
      progress('Looking for your relays…')
      const onProgress = (words: string): void => progress(words && `${words}…`)
      const { result } = await askBot('backup', { inputs: [typed], params: { wide, relay }, onProgress })
      const wider =
        !wide && button('Search every readable relay', () => task.run(backUp({ wide: true, relay })), { class: 'link' })
      const more = [
        !result.relays.some(({ listed }) => listed) && askForRelay(),
        wider && h('p', { class: 'faint' }, 'Is something missing? ', wider),
      ]
      if (result.found === 0) return [h('div', {}, whyNone(result)), more]
      return [
        holdings(result),
        h(
          'div',
          { class: 'halves' },
          !running && restoreSection(pubkey),
          recoverSection(pubkey, relay),
          standingSection(pubkey, relay),
        ),
        more,
      ]
    }
  const fromSigner: Work = async (progress, outdated) => {
    fill(urgent)
    person.value = npubEncode((await anySigner(progress, outdated)).pubkey)
    return backUp({})(progress, outdated)
  }
  // What is shown is about the key that was there before.
  person.addEventListener('input', () => {
    task.clear()
    fill(urgent)
  })
  const version = query.get('version') ?? undefined
  if (query.has('person')) queueMicrotask(() => task.run(backUp({ version: isHex(version) ? version : undefined })))

  const lead =
    'Relays come and go. Give your npub: the bot fetches all your events from your relays, old ones too, and shows what is at risk.'
  const form = actionForm(
    () => task.run(backUp({})),
    person,
    h('button', { class: 'primary' }, 'Back up'),
    button('Use my signer', () => task.run(fromSigner)),
  )
  return {
    title: 'Backup',
    root: h(
      'div',
      { class: 'page backup' },
      h('div', {}, heading(['Keep ', h('em', {}, 'your notes')], lead), form),
      urgent,
      task.root,
    ),
    refresh: async () => {},
  }
}
