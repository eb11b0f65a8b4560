import { readCountry } from '../../src/shapes/country.js'
import { fill, h } from '../dom.js'

/** As it stands in the page's address: each field as the reader typed it. */
export type Query = Record<string, string>

/** What `GET /relays` is given for a field, and the words in it that were not understood. */
interface Reading {
  value: string
  unread: string[]
}

function readEach(items: string[], read: (item: string) => string | undefined): Reading {
  const given = items.map((item) => item.trim()).filter(Boolean)
  return {
    value: [...new Set(given.flatMap((item) => read(item) ?? []))].join(','),
    unread: given.filter((item) => read(item) === undefined),
  }
}

/** `42, 50`, `NIP-50` or `nip 50`. */
const readNips = (text: string): Reading =>
  readEach(text.replace(/nips?[\s-]*(?=\d)|\band\b/gi, ' ').split(/[\s,;]+/), (item) =>
    /^\d{1,4}$/.test(item) ? String(Number(item)) : undefined,
  )

/** `DE NL`, or `Germany, United States`. */
function readCountries(text: string): Reading {
  const apart = (part: string): string[] => (part.trim().split(/\s+/).every(readCountry) ? part.split(/\s+/) : [part])
  return readEach(text.split(/[,;]|\sor\s/).flatMap(apart), readCountry)
}

const readText = (text: string): Reading =>
  readEach([text], (item) => (/^[^\p{Cc}\p{Cs}]{1,200}$/u.test(item) ? item : undefined))

/** Each is named for the parameter of `GET /relays` that it sets. */
const TEXTS = {
  search: { label: 'Search', placeholder: 'Address or name', read: readText, what: 'text to search for' },
  nips: { label: 'NIPs', placeholder: '42, 50', read: readNips, what: "a NIP's number" },
  software: { label: 'Software', placeholder: 'strfry', read: readText, what: 'a name' },
  country: { label: 'Country', placeholder: 'Germany', read: readCountries, what: 'a country' },
}
const CHOICES: Record<string, [label: string, options: Query]> = {
  online: ['Status', { true: 'Online', false: 'Offline' }],
  network: ['Network', { clearnet: 'Clearnet', tor: 'Tor', i2p: 'I2P', loki: 'Lokinet' }],
  free: ['Price', { true: 'Free', false: 'Paid' }],
  writable: ['Writes', { true: 'Open to all', false: 'Restricted' }],
  readable: ['Reads', { true: 'Open to all', false: 'Restricted' }],
  min_uptime: ['Uptime', { '0.9': '90% or more', '0.99': '99% or more' }],
}

/** The query for `GET /relays`. What is not understood is left out, so that the other filters hold. */
export function understood(query: Query): Query {
  const read = Object.entries(TEXTS).map(([name, { read }]) => [name, read(query[name] ?? '').value])
  return Object.fromEntries(
    Object.entries({ ...query, ...Object.fromEntries(read) }).filter(([, value]) => value !== ''),
  ) as Query
}

export interface FilterForm {
  root: HTMLElement
  /** Puts a query into the fields, and marks those that are not understood. */
  show(query: Query): void
}

export function filterForm(onInput: (fields: Query) => void): FilterForm {
  const field = (label: string, control: HTMLElement, kind?: string): HTMLElement =>
    h('label', { class: kind }, h('span', { class: 'label' }, label), control)
  const text = (name: keyof typeof TEXTS, kind?: string): HTMLElement => {
    const { label, placeholder } = TEXTS[name]
    const plain = { maxlength: 200, autocapitalize: 'off', spellcheck: 'false', 'aria-describedby': 'unread' }
    return field(label, h('input', { type: 'search', name, placeholder, ...plain }), kind)
  }
  const choices = Object.entries(CHOICES).map(([name, [label, options]]) => {
    const offered = Object.entries({ '': 'Any', ...options }).map(([value, words]) => h('option', { value }, words))
    return field(label, h('select', { name }, offered))
  })
  const form = h(
    'form',
    { class: 'filters', role: 'search' },
    text('search', 'wide'),
    choices,
    text('nips'),
    text('software'),
    text('country'),
  )
  const remarks = h('p', { id: 'unread', class: 'unread', role: 'status' })
  form.addEventListener('submit', (event) => event.preventDefault())
  form.addEventListener('input', () => onInput(Object.fromEntries(new FormData(form)) as Query))

  const controlOf = (name: string): HTMLInputElement => form.elements.namedItem(name) as HTMLInputElement
  const show = (query: Query): void => {
    for (const name of [...Object.keys(TEXTS), ...Object.keys(CHOICES)]) {
      const value = query[name] ?? ''
      if (controlOf(name).value.trim() !== value.trim()) controlOf(name).value = value
    }
    const sentences = Object.entries(TEXTS).flatMap(([name, { read, what }]) => {
      const { unread } = read(query[name] ?? '')
      controlOf(name).ariaInvalid = unread.length > 0 ? 'true' : null
      return unread.map((words) => `“${words}” is not ${what}, and is left out. `)
    })
    fill(remarks, sentences)
  }
  return { root: h('div', {}, form, remarks), show }
}
