import { type Child, fill, h } from './dom.js'
import { badge } from './widgets.js'

export type Work = (progress: (words: string) => void) => Promise<Child>

/** Makes `form` run `work`, and gives the region that shows its progress and then what it gave or why it failed. */
export function runOnSubmit(form: HTMLFormElement, failure: string, work: Work): HTMLElement {
  const submit = form.querySelector('button') as HTMLButtonElement
  const outcome = h('div', { class: 'outcome', 'aria-live': 'polite' })
  const progress = (words: string): void => void fill(outcome, h('p', { class: 'working' }, words))
  form.addEventListener('submit', async (event) => {
    event.preventDefault()
    // Not `disabled`, which would drop the keyboard's focus.
    if (submit.ariaDisabled) return
    submit.ariaDisabled = 'true'
    progress('Sending the job…')
    try {
      fill(outcome, await work(progress))
    } catch (error) {
      fill(outcome, h('p', { role: 'alert' }, badge('bad', failure), ' ', h('bdi', {}, (error as Error).message)))
    } finally {
      submit.ariaDisabled = null
    }
  })
  return outcome
}
