import { askBot } from '../../ask.js'
import { h } from '../../dom.js'
import { moment } from '../../format.js'
import { badge, button, section } from '../../widgets.js'
import { cipherOf, signerOf } from './signer.js'
import { actionForm, taskRegion, type Work } from './task.js'

export function standingSection(pubkey: string, relay?: string[]): HTMLElement {
  const task = taskRegion('Not changed')
  const change =
    (keep: boolean): Work =>
    async (progress, outdated) => {
      const signer = await signerOf(pubkey, progress, outdated)
      const onProgress = (words: string): void => progress(words && `${words}…`)
      const { result } = await askBot('backup', {
        params: { keep, relay },
        signer,
        encrypt: cipherOf(signer),
        onProgress,
      })
      const { standingUntil: until } = result
      return h(
        'p',
        {},
        until
          ? [badge('good', 'On'), ` until ${moment(until)}. The bot writes a week before that.`]
          : badge('idle', 'Off'),
      )
    }
  return section(
    'A standing backup',
    'Needs your signer',
    h(
      'p',
      {},
      'The bot goes on backing you up for a year, and sends you a direct message if your follow list is wiped or a relay loses your events.',
    ),
    actionForm(
      () => task.run(change(true)),
      h('button', { class: 'primary' }, 'Keep backing me up'),
      button('End it', () => task.run(change(false))),
    ),
    task.root,
  )
}
