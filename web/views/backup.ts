import { npubEncode } from 'nostr-tools/nip19'
import { readPubkey } from '../../src/nostr/nip19.js'
import { askBot } from '../ask.js'
import { h } from '../dom.js'
import type { View, Visit } from '../view.js'
import { button, empty, heading } from '../widgets.js'
import { holdings } from './backup/holdings.js'
import { recoverSection } from './backup/recover.js'
import { restoreSection } from './backup/restore.js'
import { extension } from './backup/signer.js'
import { actionForm, taskRegion, type Work } from './backup/task.js'

export function backupView({ query, update }: Visit): View {
  const person = h('input', {
    ...{ 'aria-label': 'Your npub', placeholder: 'npub1…', value: query.get('person') ?? undefined },
    ...{ required: true, maxlength: 2000, autocapitalize: 'off', autocomplete: 'off', spellcheck: 'false' },
  })
  const task = taskRegion('No backup')
  task.root.classList.add('page')

  const backUp =
    (wide: boolean): Work =>
    async (progress) => {
      const typed = person.value.trim()
      // Before it goes into the address or a request: it may be an nsec.
      if (!readPubkey(typed))
        throw new Error('write your public key, which starts with npub1. Never give your nsec to a page')
      update({ person: typed })
      progress('Looking for your relays…')
      const { result } = await askBot('backup', {
        inputs: [typed],
        params: { wide },
        onProgress: (words) => progress(words && `${words}…`),
      })
      const wider = !wide && button('Search every readable relay', () => task.run(backUp(true)), { class: 'link' })
      if (result.found === 0) return empty('No event of that key was found. ', wider)
      return [
        holdings(result),
        h('div', { class: 'halves' }, restoreSection(result.pubkey), recoverSection(result)),
        wider && h('p', { class: 'faint' }, 'Is something missing? ', wider),
      ]
    }
  const fromSigner: Work = async (progress) => {
    person.value = npubEncode(await extension().getPublicKey())
    return backUp(false)(progress)
  }
  if (query.has('person')) queueMicrotask(() => task.run(backUp(false)))

  const lead =
    'Relays come and go. Give your npub: the bot fetches all your events from your relays, old ones too, and shows what is at risk.'
  const form = actionForm(
    () => task.run(backUp(false)),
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
      task.root,
    ),
    refresh: async () => {},
  }
}
