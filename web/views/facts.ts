import { wordFacts } from '../../src/shapes/relay-fact-words.js'
import type { RelayFacts } from '../../src/shapes/relay-facts.js'
import { h } from '../dom.js'
import { NOTHING } from '../format.js'
import { empty, section, when } from '../widgets.js'

const FACTS: Record<keyof RelayFacts, [title: string, whenUnknown: string]> = {
  retention: ['Oldest events', 'Too few of its events have been read.'],
  unique: ['Only here', 'It takes another relay, read for the same time.'],
  ranked: ['By ranked people', 'Nobody has a rank yet, or too little has been read.'],
  delay: ['New notes', 'It has not been followed live for long enough.'],
}

/** What this bot has measured by archiving the relay. */
export function factsSection(facts: RelayFacts | undefined): HTMLElement {
  const known = facts ? wordFacts(facts) : []
  const card = ([name, [title, whenUnknown]]: [string, [string, string]]): HTMLElement => {
    const fact = known.find((each) => each.name === name)
    return h(
      'li',
      {},
      h('span', { class: 'label' }, title),
      h('p', { class: 'figure' }, fact?.figure ?? NOTHING),
      fact
        ? [h('p', {}, fact.meaning), h('small', {}, `${fact.sample}, `, when(fact.measuredAt))]
        : h('small', {}, whenUnknown),
    )
  }
  return section(
    'What it holds',
    'Measured by archiving it',
    known.length > 0
      ? h('ul', { class: 'measures' }, Object.entries(FACTS).map(card))
      : empty('Too little of it has been archived to say how long it keeps events, or whose they are.'),
  )
}
