import { type Child, fill, h, placed } from './dom.js'
import { ago, moment, NOTHING, percent, relayName, shortKey } from './format.js'

export type Tone = 'good' | 'bad' | 'warn' | 'idle'

/** Each tone has a shape of its own, and the word always stands beside it: colour is never the only sign. */
export const badge = (tone: Tone, text: string): HTMLElement => h('span', { class: `badge ${tone}` }, text)

export function verdict(value: boolean | null, yes = 'Online', no = 'Offline'): HTMLElement {
  return value === null ? badge('idle', 'Unknown') : badge(value ? 'good' : 'bad', value ? yes : no)
}

export const relayHref = (url: string): string => `#/relay?${new URLSearchParams({ url })}`
export const relayLink = (url: string): HTMLElement => h('a', { href: relayHref(url), class: 'url' }, relayName(url))

export function when(at: number | null): Child {
  return at ? h('time', { title: moment(at) }, ago(at)) : 'never'
}

/** Anyone can take any name, so the key always stands beside it. */
export function monitorName(
  { pubkey, name }: { pubkey: string; name: string | null },
  own: string | null | undefined,
): Child {
  const key = h('code', { title: pubkey, class: name ? 'faint' : undefined }, shortKey(pubkey))
  return [name && [quoted(name), ' '], key, pubkey === own && [' ', chips(['this bot'])]]
}

export function section(title: string, note: Child, ...content: Child[]): HTMLElement {
  return h('section', {}, h('header', {}, h('h2', {}, title), note && h('p', {}, note)), content)
}

export function heading(title: Child, lead: Child): HTMLElement {
  return h('header', { class: 'heading' }, h('h1', {}, title), h('p', { class: 'lead' }, lead))
}

export const empty = (...words: Child[]): HTMLElement => h('p', { class: 'empty' }, words)

/** A field of a NIP-11 document, which may hold anything. */
export function quoted(value: unknown): Child {
  return typeof value === 'string' && value !== '' && h('bdi', {}, value.slice(0, 600))
}

const opened = new Set<string>()

/** Shut at first. It stays open when the page is drawn anew. */
export function disclosure(summary: string, content: Child): HTMLElement {
  const element = h('details', { open: opened.has(summary) }, h('summary', {}, summary), content)
  element.addEventListener('toggle', () => opened[element.open ? 'add' : 'delete'](summary))
  return element
}

export function chips(items: (string | number)[]): HTMLElement {
  return h(
    'span',
    { class: 'chips' },
    items.map((item) => h('span', {}, item)),
  )
}

export function meter(share: number | null): Child {
  if (share === null) return h('span', { class: 'faint', title: 'Too little to judge yet' }, NOTHING)
  return h('span', { class: 'meter' }, h('span', {}, placed(h('i'), { width: share })), percent(share))
}

/** Rows whose value is missing are left out. */
export function facts(rows: [term: string, value: Child][]): HTMLElement {
  const known = rows.filter(([, value]) => value && value !== NOTHING)
  return h(
    'dl',
    { class: 'facts' },
    known.map(([term, value]) => h('div', {}, h('dt', {}, term), h('dd', {}, value))),
  )
}

export interface Column<Row> {
  title: Child
  cell(row: Row): Child
  /** `number` aligns right, `extra` is hidden on a phone (where `instead` is shown), and `wide` takes the spare room. */
  class?: string
  sorted?: 'ascending' | 'descending'
}

export function table<Row>(label: string, columns: Column<Row>[], rows: Row[]): HTMLElement {
  const titles = columns.map((column) =>
    h('th', { scope: 'col', class: column.class, 'aria-sort': column.sorted }, column.title),
  )
  const cells = (row: Row): Child => columns.map((column) => h('td', { class: column.class }, column.cell(row)))
  const body = h(
    'tbody',
    {},
    rows.map((row) => h('tr', {}, cells(row))),
  )
  return h('div', { class: 'scroller' }, h('table', { 'aria-label': label }, h('thead', {}, h('tr', {}, titles)), body))
}

export function button(text: Child, onClick: () => void, attributes: Parameters<typeof h>[1] = {}): HTMLButtonElement {
  const element = h('button', { type: 'button', ...attributes }, text)
  element.addEventListener('click', onClick)
  return element
}

export function copyable(text: string, label: string): HTMLElement {
  const code = h('code', {}, text)
  const copy = async (): Promise<void> => {
    // The clipboard is only there over HTTPS or on this machine. Elsewhere the text is left selected.
    getSelection()?.selectAllChildren(code)
    const isCopied = await navigator.clipboard?.writeText(text).then(
      () => true,
      () => false,
    )
    fill(control, isCopied ? 'Copied' : 'Selected')
    setTimeout(() => fill(control, 'Copy'), 1500)
  }
  const control = button('Copy', copy, { 'aria-label': `Copy ${label}` })
  return h('div', { class: 'copyable' }, code, control)
}
