import { type Child, fill, h } from '../../dom.js'
import { badge } from '../../widgets.js'

export type Progress = (words: Child) => void

/** `outdated` aborts when the region is given other work, or is cleared. */
export type Work = (progress: Progress, outdated: AbortSignal) => Promise<Child>

export interface TaskRegion {
  root: HTMLElement
  run(work: Work): Promise<void>
  clear(): void
}

/** A region that shows the latest piece of work: its progress, and then what it gave or why it failed. */
export function taskRegion(failure: string): TaskRegion {
  const root = h('div', { class: 'outcome', 'aria-live': 'polite' })
  let latest = new AbortController()
  const clear = (): void => {
    latest.abort()
    latest = new AbortController()
    fill(root).ariaBusy = null
  }
  const run = async (work: Work): Promise<void> => {
    clear()
    const { signal } = latest
    root.ariaBusy = 'true'
    const progress: Progress = (words) =>
      void (words && !signal.aborted && fill(root, h('div', { class: 'working' }, words)))
    const outcome = await work(progress, signal).catch((error) => {
      const words = error instanceof Error ? error.message : String(error)
      return h('p', { role: 'alert' }, badge('bad', failure), ' ', h('bdi', {}, words))
    })
    if (!signal.aborted) fill(root, outcome).ariaBusy = null
  }
  return { root, run, clear }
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

/** For keys and addresses, which a phone must not correct. */
export function field(label: string, placeholder: string, attributes: Parameters<typeof h>[1] = {}): HTMLInputElement {
  const asTyped = { maxlength: 2000, autocapitalize: 'off', autocomplete: 'off', spellcheck: 'false' }
  return h('input', { 'aria-label': label, placeholder, ...asTyped, ...attributes })
}

export function lines(texts: string[]): Child {
  const items = texts.map((text) => h('li', {}, h('bdi', {}, text)))
  return items.length > 0 && h('ul', { class: 'lines' }, items)
}
