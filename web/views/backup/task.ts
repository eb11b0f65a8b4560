import { type Child, fill, h } from '../../dom.js'
import { badge } from '../../widgets.js'

export type Work = (progress: (words: Child) => void) => Promise<Child>

/** A region that shows one piece of work at a time: its progress, and then what it gave or why it failed. */
export function taskRegion(failure: string): { root: HTMLElement; run(work: Work): Promise<void> } {
  const root = h('div', { class: 'outcome', 'aria-live': 'polite' })
  const run = async (work: Work): Promise<void> => {
    if (root.ariaBusy) return
    root.ariaBusy = 'true'
    const progress = (words: Child): void => void (words && fill(root, h('p', { class: 'working' }, words)))
    try {
      fill(root, await work(progress))
    } catch (error) {
      const words = error instanceof Error ? error.message : String(error)
      fill(root, h('p', { role: 'alert' }, badge('bad', failure), ' ', h('bdi', {}, words)))
    } finally {
      root.ariaBusy = null
    }
  }
  return { root, run }
}

/** A line of fields and buttons that is never really sent. */
export function actionForm(onSubmit: () => void, ...children: Child[]): HTMLElement {
  const form = h('form', { class: 'actions' }, children)
  form.addEventListener('submit', (event) => {
    event.preventDefault()
    onSubmit()
  })
  return form
}
