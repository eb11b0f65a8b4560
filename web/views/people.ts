import { holdsNsec } from '../../src/nostr/secret-keys.js'
import type { BotStatus } from '../../src/shapes/bot-status.js'
import type { PersonRank } from '../../src/shapes/person-rank.js'
import { type Child, fill, h, refill } from '../dom.js'
import { count, moment } from '../format.js'
import { get } from '../server.js'
import type { View, Visit } from '../view.js'
import { empty, facts, heading, section } from '../widgets.js'

function standing({ pubkey, rank, followers, kept }: PersonRank): Child {
  const tier = rank > 0 ? 'With people’s, and so longest' : 'With people’s for now, since it lately had a rank'
  return section(
    rank > 0 ? `Rank ${rank} of 100` : 'No rank',
    rank > 0 ? 'It says that people follow this key, not that it is honest' : 'Too few ranked people follow this key',
    facts([
      ['Key', h('code', {}, pubkey)],
      ['Ranked followers', count(followers)],
      ['Its events are kept', kept ? tier : 'With everyone else’s'],
    ]),
  )
}

function tiers({ totals, components }: BotStatus): Child {
  if (!totals) return false
  const { people, horizon, peopleHorizon } = totals.archive
  const backTo = (date: number | null): string => (date ? `Back to ${moment(date)}` : 'None was dropped for its age')
  const isOff = components.rank?.state === 'disabled'
  return section(
    'What the archive keeps',
    'When room runs out, the events of keys with no rank go first, down to about a fifth',
    facts([
      ['Ranked people', people > 0 ? count(people) : isOff ? 'None: the rank is switched off' : 'None yet'],
      ['Their events', backTo(people > 0 ? peopleHorizon : horizon)],
      ['Everyone’s events', backTo(horizon)],
    ]),
  )
}

export function peopleView({ query, update }: Visit): View {
  let asked = query.get('person') ?? ''
  /** The answer stays until another question: an address would be looked up at each refresh. */
  let answered = ''
  const person = h('input', { 'aria-label': 'A person', placeholder: 'npub1… or name@example.com', value: asked })
  const form = h('form', { class: 'actions' }, person, h('button', { class: 'primary' }, 'Look up'))
  const [result, summary] = [h('div', { 'aria-live': 'polite' }), h('div')]
  form.addEventListener('submit', (event) => {
    event.preventDefault()
    const isSecret = holdsNsec(person.value)
    asked = isSecret ? '' : person.value.trim()
    answered = ''
    fill(result, isSecret && empty('That is a secret key, so it was not sent. Never give it to a page.'))
    update(asked ? { person: asked } : {})
  })
  const lead = 'Rank flows along follow lists from a few seeds, so a crowd of fresh keys has none.'
  return {
    title: 'People',
    root: h('div', { class: 'page' }, h('div', {}, heading('People', lead), form), result, summary),
    async refresh(status) {
      refill(summary, tiers(status))
      const text = asked
      if (text === '' || text === answered) return
      const shown = await get(`people/${encodeURIComponent(text)}`).then(standing, (error: Error) =>
        empty(`Not found: ${error.message}.`),
      )
      if (text !== asked) return
      answered = text
      refill(result, shown)
    },
  }
}
