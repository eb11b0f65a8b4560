import { npubEncode } from 'nostr-tools/nip19'
import type { RelayDossier } from '../../src/shapes/bot-status.js'
import type { Check } from '../../src/shapes/check.js'
import { type Child, h } from '../dom.js'
import { count, moment, span } from '../format.js'
import { copyable, disclosure, empty, facts, quoted, section } from '../widgets.js'

// Any field of a NIP-11 document may hold anything.

const MAX_ROWS = 20

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)
const entriesOf = (value: unknown): [string, unknown][] =>
  isRecord(value) ? Object.entries(value).slice(0, MAX_ROWS) : []
const inWords = (name: string): string =>
  name
    .slice(0, 40)
    .replaceAll('_', ' ')
    .replace(/^./, (first) => first.toUpperCase())

function link(address: unknown): Child {
  const isWeb = typeof address === 'string' && /^https?:\/\/\S+$/.test(address)
  return isWeb ? h('a', { href: address, rel: 'noopener nofollow ugc' }, quoted(address)) : quoted(address)
}

function price(fee: unknown): string[] {
  if (!isRecord(fee) || typeof fee.amount !== 'number') return []
  const { amount, unit, period, kinds } = fee
  const sum =
    unit === 'msats' ? `${count(amount / 1000)} sats` : `${count(amount)} ${typeof unit === 'string' ? unit : ''}`
  const time = typeof period === 'number' && period > 0 ? ` for ${span(period)}` : ''
  return [`${sum.trim()}${time}${Array.isArray(kinds) ? `, kinds ${kinds.filter(Number.isInteger).join(' ')}` : ''}`]
}

function limit(name: string, value: unknown): Child {
  if (typeof value === 'boolean') return value ? 'yes' : 'no'
  if (typeof value !== 'number') return quoted(value)
  return name.startsWith('created_at') && value > 0 ? span(value) : count(value)
}

function operator({ pubkey, contact, terms_of_service }: NonNullable<Check['nip11']>): [string, Child][] {
  const isKey = typeof pubkey === 'string' && /^[0-9a-f]{64}$/.test(pubkey)
  return [
    ['Operator', isKey ? copyable(npubEncode(pubkey), "the operator's key") : quoted(pubkey)],
    ['Contact', quoted(contact)],
    ['Terms', link(terms_of_service)],
  ]
}

/** What the relay says of itself, or last said if the latest check got no document. */
export function documentSections({ document: last, check }: RelayDossier): Child {
  if (!last) return null
  const document = last.nip11
  const note = check?.nip11 ? 'As it states' : `As it last stated, on ${moment(last.checkedAt)}`
  const stated = (title: string, rows: [string, Child][]): HTMLElement =>
    section(title, note, rows.some(([, value]) => value) ? facts(rows) : empty('None is stated.'))
  const fees = entriesOf(document.fees).map(([name, list]): [string, Child] => [
    inWords(name),
    quoted([list].flat().flatMap(price).join('; ')),
  ])
  const limits = entriesOf(document.limitation).map(([name, value]): [string, Child] => [
    inWords(name),
    limit(name, value),
  ])
  return [
    h(
      'div',
      { class: 'halves' },
      stated('Operator and fees', [...operator(document), ...fees, ['Pay at', link(document.payments_url)]]),
      stated('Limits', limits),
    ),
    section(
      'Its document',
      'NIP-11',
      disclosure('Raw JSON', h('pre', { tabindex: 0 }, JSON.stringify(document, null, 2))),
    ),
  ]
}
