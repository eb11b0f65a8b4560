import type { NostrEvent } from '../../src/nostr/event.js'
import { PROFILE, TEXT_KINDS } from '../../src/nostr/search/document.js'
import { gistOf } from '../../src/nostr/search/gist.js'
import { MAX_SEARCH_LENGTH } from '../../src/nostr/search/query.js'
import { type Child, fill, h, refill } from '../dom.js'
import { shortKey } from '../format.js'
import { get, ownRelayUrl } from '../server.js'
import type { View, Visit } from '../view.js'
import { copyable, empty, heading, section, when } from '../widgets.js'

const SHOWN = { people: '6', notes: '30', characters: 400 }
const SECRET_KEY = /nsec1\w{20}/i

function row(event: NostrEvent): HTMLElement {
  const { title, address, text, pointer } = gistOf(event, SHOWN.characters)
  const isProfile = event.kind === PROFILE
  return h(
    'li',
    {},
    h('div', {}, title && h('strong', {}, h('bdi', {}, title)), text && h('p', { dir: 'auto' }, text)),
    h('a', { href: `nostr:${pointer}` }, 'Open'),
    h(
      'small',
      {},
      h('code', { title: event.pubkey }, shortKey(event.pubkey)),
      isProfile ? address && [' · says it is ', h('bdi', {}, address)] : [' · ', when(event.created_at)],
    ),
  )
}

const list = (title: string, events: NostrEvent[]): Child =>
  events.length > 0 && section(title, 'Best first', h('ul', { class: 'rows found' }, events.map(row)))

export function searchView({ query, update }: Visit): View {
  let asked = query.get('q') ?? ''
  /** Results stay until another search: a page that is left open must not search again and again. */
  let answered = ''
  const words = h('input', {
    type: 'search',
    'aria-label': 'What to look for',
    placeholder: 'A name, words, "a phrase" or #hashtag',
    value: asked,
    maxlength: MAX_SEARCH_LENGTH,
  })
  const form = h('form', { class: 'actions', role: 'search' }, words, h('button', { class: 'primary' }, 'Search'))
  const results = h('div', { class: 'page', 'aria-live': 'polite' })
  const building = h('p', { class: 'faint' })
  form.addEventListener('submit', (event) => {
    event.preventDefault()
    const isSecret = SECRET_KEY.test(words.value)
    asked = isSecret ? '' : words.value.trim()
    answered = ''
    fill(results, isSecret && empty('That is a secret key, so it was not sent. Never give it to a page.'))
    update(asked ? { q: asked } : {})
  })
  const inApps = 'Add this address to the search relays of Amethyst, noStrudel or any app that speaks NIP-50'
  return {
    title: 'Search',
    root: h(
      'div',
      { class: 'page' },
      h('div', {}, heading('Search', 'People and notes from all the relays that the bot archives.'), form, building),
      results,
      section('In your app', inApps, copyable(ownRelayUrl(), 'the address of the relay')),
    ),
    async refresh({ components }) {
      fill(building, components.search?.detail && `Note: ${components.search.detail}.`)
      const q = asked
      if (q === '' || q === answered) return
      const [people, notes] = await Promise.all([
        get('archive/search', { q, kinds: `${PROFILE}`, limit: SHOWN.people }),
        get('archive/search', { q, kinds: TEXT_KINDS.join(), limit: SHOWN.notes }),
      ])
      if (q !== asked) return
      answered = q
      const isNone = people.events.length + notes.events.length === 0
      refill(
        results,
        isNone && empty('Nothing matches that.'),
        list('People', people.events),
        list('Notes', notes.events),
      )
    },
  }
}
